"""The one-line message for a name that is not among the valid ones."""

from collections.abc import Iterable
from difflib import get_close_matches


def unknown(kind: str, name: object, choices: Iterable[str]) -> str:
    """Name the nearest valid choice, then all of them.

    >>> unknown("method", "atuo", ["auto", "lemke"])
    "unknown method 'atuo'; did you mean 'auto'? Choices: auto, lemke"
    """
    valid = list(choices)
    nearest = get_close_matches(str(name).lower(), valid, n=1, cutoff=0.5)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else "."
    return f"unknown {kind} {name!r}{hint} Choices: {', '.join(valid) or 'none'}"
