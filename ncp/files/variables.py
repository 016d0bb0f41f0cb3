"""The named arrays of a file: finding the one that is meant, and checking its entries."""

from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ncp.files.limits import Refusal, check_sides

Variables: TypeAlias = Mapping[str, Callable[[], Any]]
"""A loader for each array, so that the rest of a saved workspace is never unpacked."""

UNNAMED = ""

_LIKE_BOUNDS = {"lower": ("lb", "lo", "lbound"), "upper": ("ub", "hi", "ubound")}


def not_numbers(name: str, kind: str) -> Refusal:
    return Refusal(f"{name} must be an array of real numbers, but is of the type {kind}")


def find(variables: Variables, name: str) -> str | None:
    """The key that is `name`, or else differs from it only in case."""
    if name in variables:
        return name
    keys = [key for key in variables if key.casefold() == name.casefold()]
    if len(keys) > 1:
        raise Refusal(f"both {keys[0]} and {keys[1]} could be {name}. Keep one of them")
    return keys[0] if keys else None


def require(variables: Variables, name: str, *, alone: bool) -> str:
    """The key of M or q. In a file that is `alone` for it, a single array may have any name."""
    key = find(variables, name)
    if key is not None:
        return key
    if alone and len(variables) == 1:
        (key,) = variables
        if key.casefold() not in ("m", "q"):
            return key
    held = ", ".join(map(repr, list(variables)[:20])) or "nothing"
    advice = "Save arrays under the names M and q, not in a struct, or give q as a second file"
    raise Refusal(f"it has no {name}; it holds {held}. {advice}")


def check_no_stray_bounds(variables: Variables) -> None:
    """Refuse what look like bounds under other names: without them it is another problem."""
    for name, others in _LIKE_BOUNDS.items():
        if find(variables, name) is None:
            for key in variables:
                word = key.casefold()
                near = word.startswith(name) or get_close_matches(word, [name], cutoff=0.85)
                if near or word in others or (key == name[0] and {"l", "u"} <= variables.keys()):
                    raise Refusal(f"{key} looks like a bound. Name it {name}, or leave it out")


def load(variables: Variables, key: str, name: str, *, infinite: bool = False) -> Any:
    """A real array without NaN, and finite unless it may be `infinite`."""
    array = variables[key]()
    if array.dtype.kind not in "biufc":
        raise not_numbers(name, "text" if array.dtype.kind in "SU" else str(array.dtype))
    check_sides(name, array.shape)
    if sparse.issparse(array):
        if hasattr(array, "check_format"):
            array.check_format(full_check=True)  # SciPy would follow a bad index out of its memory
        array = sparse.coo_array(array)
    values = array.data if sparse.issparse(array) else array
    if array.dtype.kind == "c":
        _refuse_any(name, array, values.imag != 0, "complex; every entry must be real")
        raise Refusal(f"{name} has a complex type. Save its real part")
    _refuse_any(name, array, np.isnan(values), "NaN")
    if not infinite:
        _refuse_any(name, array, np.isinf(values), "infinite; every entry must be finite")
    return array


def _refuse_any(name: str, array: Any, bad: np.ndarray, fault: str) -> None:
    if not bad.any():
        return
    if sparse.issparse(array):
        index = [int(axis[bad.argmax()]) for axis in array.coords]
    else:
        index = [int(i) for i in np.unravel_index(bad.argmax(), bad.shape)]
    if sum(side > 1 for side in array.shape) < 2:
        i = max(index, default=0)
        raise Refusal(f"{name}[{i}] (entry {i + 1}) is {fault}")
    raise Refusal(f"{name}{index} (row {index[0] + 1}, column {index[1] + 1}) is {fault}")
