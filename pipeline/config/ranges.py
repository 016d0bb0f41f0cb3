"""Ranges of values, as in Python and NumPy: `range(10, 101, 10)`, `geomspace(1, 1e3, 4)`."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from pipeline.errors import SweepError

PATTERN = re.compile(r"\b(range|linspace|logspace|geomspace)\(([^()]*)\)")
MAX_VALUES = 10_000_000
_SIZES = ("n", "sweep.n")  # whose values are rounded to whole numbers
# Values label cells, so they must not depend on how this machine's `pow` rounds its last digit.
_DIGITS = 12


def expand(value: Any, key: str = "") -> Any:
    """A part of the config with each range in it written out. One inside a list joins that list."""
    if isinstance(value, dict):
        return {name: expand(item, str(name)) for name, item in value.items()}
    if isinstance(value, list):
        parts = (expand(item, key) if _match(item) else [expand(item, key)] for item in value)
        return [item for part in parts for item in part]
    if not (found := _match(value)):
        return value
    try:
        values = _values(found[1], [float(number) for number in found[2].split(",")])
    except ValueError as error:
        raise SweepError(f"{key}: cannot read {value}: {error}") from None
    return list(dict.fromkeys(map(round, values) if key in _SIZES else values))


def tidied(values: Iterable[float]) -> list:
    """Computed values without their rounding errors, and as integers if all are whole."""
    numbers = [float(f"{value:.{_DIGITS}g}") for value in values]
    is_whole = all(number.is_integer() and abs(number) < 2**53 for number in numbers)
    return [int(number) for number in numbers] if is_whole else numbers


def _match(value: Any) -> re.Match | None:
    return PATTERN.fullmatch(value.strip()) if isinstance(value, str) else None


def _values(kind: str, numbers: list[float]) -> list:
    if not np.isfinite(numbers).all():
        raise ValueError("its numbers must be finite")
    if kind == "range":
        if len(numbers) > 3 or not all(number.is_integer() for number in numbers):
            raise ValueError("it takes up to three whole numbers; for others use linspace")
        values = range(*map(int, numbers))
        _check_count(len(values[: MAX_VALUES + 1]))
        return list(values)
    if len(numbers) != 3 or not numbers[2].is_integer():
        raise ValueError(f"write {kind}(first, last, count)")
    first, last, count = numbers
    _check_count(count)
    if kind == "linspace":
        # An end that is far larger than a value near zero leaves its rounding error in that value.
        noise = 1e-15 * max(abs(first), abs(last))
        inner = np.linspace(first, last, int(count))
        return tidied(np.where((abs(inner) < noise) & (first * last < 0), 0.0, inner))
    if kind == "logspace":
        if any(0 < abs(end) <= 0.1 or abs(end) > 30 for end in (first, last)):
            raise ValueError(
                "as in NumPy, logspace takes exponents, such as logspace(-9,-3,7). "
                f"For the values themselves write geomspace({first:g},{last:g},{count:g})"
            )
        first, last = 10**first, 10**last
    if np.sign(first) * np.sign(last) <= 0:
        raise ValueError("its ends must have one sign, and not be zero")
    return tidied(np.geomspace(first, last, int(count)))


def _check_count(count: float) -> None:
    if not 1 <= count <= MAX_VALUES:
        raise ValueError(f"it must have from 1 to {MAX_VALUES:,} values")
