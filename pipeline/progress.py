"""What the user sees while a sweep runs: messages, a progress bar and the study's log."""

import logging
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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


class _AboveBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # a closed terminal is no reason to lose a study
            tqdm.write(self.format(record), file=sys.stderr)


class _StudyLog(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Stay silent on a full disk, which the store reports."""


@contextmanager
def log_to_terminal() -> Iterator[None]:
    handler = _AboveBar(logging.INFO)
    with _routed("pipeline", [handler], logging.DEBUG):
        yield


@contextmanager
def log_to_file(path: Path) -> Iterator[None]:
    """Copy our messages to `path`, and send Dask's there instead of to the terminal."""
    handler = _StudyLog(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s"))
    try:
        with (
            _routed("pipeline", [*logging.getLogger("pipeline").handlers, handler], logging.DEBUG),
            _routed("distributed", [handler], logging.WARNING),
            _routed("distributed.client", [handler], logging.WARNING),
            _routed("tornado", [handler], logging.WARNING),
            _routed("asyncio", [handler], logging.WARNING),
        ):
            yield
    finally:
        with suppress(OSError):
            handler.close()


@contextmanager
def _routed(name: str, handlers: list[logging.Handler], level: int) -> Iterator[None]:
    logger = logging.getLogger(name)
    before = logger.handlers, logger.level, logger.propagate
    logger.handlers, logger.propagate = handlers, False
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.handlers, old_level, logger.propagate = before
        logger.setLevel(old_level)
