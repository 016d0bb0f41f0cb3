"""The copy of a problem that a user's function works on, so that it can spoil nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import ncp


def plain_copy(problem: ncp.Problem) -> ncp.Problem:
    """A problem with arrays of its own, and the same functions."""
    twin = object.__new__(type(problem))
    vars(twin).update({name: _copied(value) for name, value in vars(problem).items()})
    return twin


def guarded_copy(problem: ncp.Problem) -> ncp.Problem:
    """A problem that shares no array with the original, even through the values of F and jac.

    It counts the calls of both, for `calls_of`.
    """
    twin = plain_copy(problem)
    fields = vars(twin)
    if isinstance(twin, ncp.LCP):
        # These shadow the methods, and use the twin's own arrays.
        fields["F"] = _Counted(_Affine(fields["M"], fields["q"]), copies=False)
        fields["jac"] = _Counted(_Affine(fields["M"], None), copies=False)
    else:
        fields["F"] = _Counted(twin.F, copies=True)
        fields["jac"] = twin.jac and _Counted(twin.jac, copies=True)
    return twin


def calls_of(twin: ncp.Problem) -> tuple[int, int]:
    """How often F and jac of a guarded copy were called, or -1 where that tells nothing.

    A solver that never called F has read M and q, or has worked on another copy. Counting that as
    no work would make it the winner of every profile.
    """
    values, jacobians = (getattr(vars(twin).get(name), "calls", 0) for name in ("F", "jac"))
    if not values:
        return -1, -1
    return values, jacobians or (-1 if isinstance(twin, ncp.LCP) else 0)


class _Counted:
    __slots__ = ("calls", "copies", "function")

    def __init__(self, function: Callable[[Any], Any], copies: bool) -> None:
        self.function, self.copies, self.calls = function, copies, 0

    def __call__(self, x: Any) -> Any:
        self.calls += 1
        return _copied(self.function(x)) if self.copies else self.function(x)


class _Affine:
    """M x + q, or without q its Jacobian. Bound methods would tie the copy into a cycle, and so
    keep its matrix in memory until the next collection of garbage."""

    __slots__ = ("M", "q")

    def __init__(self, M: Any, q: np.ndarray | None) -> None:
        self.M, self.q = M, q

    def __call__(self, x: Any) -> Any:
        return self.M if self.q is None else self.M @ np.asarray(x) + self.q


def _copied(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy(order="K")
    return value.copy() if isinstance(value, sparse.sparray | sparse.spmatrix) else value
