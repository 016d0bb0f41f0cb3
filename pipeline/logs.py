"""Where a run's messages go: to the terminal, and to the study's log."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tqdm import tqdm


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
