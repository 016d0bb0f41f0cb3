"""What the user sees while a sweep runs: a progress bar, or lines that stand for one."""

import logging
import shutil
import sys
import time

from tqdm import tqdm

log = logging.getLogger(__name__)

FIRST_LINE_SECONDS = 2.0
LINE_SECONDS = 60.0


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Progress:
    """A bar on a terminal. Elsewhere plain lines, at growing intervals."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._done = self._done_shown = 0
        self._note = self._note_shown = "starting"
        self._started = self._last_line = time.monotonic()
        self._interval = FIRST_LINE_SECONDS
        self._bar = None
        if sys.stderr.isatty():
            columns, rows = shutil.get_terminal_size()  # tqdm hides on a terminal of unknown size
            self._bar = tqdm(
                total=total, unit="solve", smoothing=0.1, ncols=columns - 1, nrows=rows
            )

    def advance(self, done: int) -> None:
        self._done += done
        if self._bar is not None:
            self._bar.update(done)
        else:
            self._line_if_due()

    def note(self, note: str) -> None:
        """Tell of the workers."""
        self._note = note
        if self._bar is not None:
            self._bar.set_postfix_str(note)
        else:
            self._line_if_due()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._done != self._done_shown:
            self._line()

    def _line_if_due(self) -> None:
        interval = self._interval if self._note == self._note_shown else FIRST_LINE_SECONDS
        if time.monotonic() - self._last_line > interval:
            self._interval = min(2 * self._interval, LINE_SECONDS)
            self._line()

    def _line(self) -> None:
        self._last_line = time.monotonic()
        self._done_shown, self._note_shown = self._done, self._note
        elapsed = tqdm.format_interval(self._last_line - self._started)
        log.info(f"{self._done:,} of {counted(self._total, 'solve')} in {elapsed}; {self._note}")
