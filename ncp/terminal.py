"""Printing on a terminal whose encoding lacks some of our symbols, such as ASCII or cp1251."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

_HANDLER = "ncp.spell_out"
_SYMBOLS = {
    "×": "x",
    "·": "*",
    "±": "+/-",
    "≥": ">=",
    "≤": "<=",
    "≈": "~",
    "−": "-",
    "–": "-",
    "—": "-",
    "‖": "||",
    "→": "->",
    "∞": "inf",
    "µ": "u",
    "θ": "theta",
    "ε": "eps",
    "τ": "tau",
    "λ": "lambda",
}


def _spell(character: str) -> str:
    plain = _SYMBOLS.get(character) or unicodedata.normalize("NFKC", character)
    return plain if plain.isascii() else character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _spell_out)


@contextmanager
def any_encoding() -> Iterator[None]:
    """Have stdout and stderr spell out what they cannot encode, instead of raising."""
    streams = [s for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)]
    before = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, errors in zip(streams, before, strict=True):
            if not stream.closed:
                stream.reconfigure(errors=errors)
