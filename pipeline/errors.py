"""The error that the command reports in one line, and how other errors become text."""

MAX_MESSAGE = 1000


class SweepError(ValueError):
    """A fault in the user's config, code or cluster, with a message that names the cause."""


def describe(error: BaseException) -> str:
    """The type and text of an exception, short enough to store for every cell."""
    text = str(error).strip()
    return (f"{type(error).__name__}: {text}" if text else type(error).__name__)[:MAX_MESSAGE]
