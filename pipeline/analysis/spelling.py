"""Numbers and lists as they are written in tables and sentences."""

import math
from collections.abc import Iterable, Sequence

_NAMED = 3  # a longer list of names is not read


def amount(value: float, unit: str = "") -> str:
    """A cost to three figures; "-" if it is unknown."""
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return "inf"
    if unit == "s" and abs(value) < 0.9995:
        value, unit = value * 1e3, "ms"
    digits = f"{value:,.0f}" if 999.5 <= abs(value) < 1e15 else f"{value:.3g}"
    return f"{digits} {unit}".strip()


def percent(share: float) -> str:
    """A share to a tenth of a percent, which reads 0 or 100 only if that is exact."""
    if math.isnan(share):
        return "-"
    value = 100 * share
    return f"{min(max(value, 0.1), 99.9):.1f}" if 0 < share < 1 else f"{value:.0f}"


def listing(names: Sequence[str], most: int = _NAMED) -> str:
    """Names as in "a, b and c", or "a, b, c and 4 more"."""
    shown = [*names[:most], f"{len(names) - most:,} more"] if len(names) > most + 1 else list(names)
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def causes_text(counts: Iterable[int], causes: Iterable[str]) -> str:
    """Failures as in "3 stalled, 1 timeout", the commonest cause first."""
    ranked = sorted(zip(counts, causes, strict=True), key=lambda pair: -pair[0])
    return ", ".join(f"{count:,} {cause}" for count, cause in ranked if count)


def plural(count: int, noun: str) -> str:
    """A count with its noun, as in "1 solve" and "2,000 solves"."""
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


def printable(text: str) -> str:
    """Keep a label or a message from moving the cursor."""
    return "".join(char if char.isprintable() else " " for char in text)
