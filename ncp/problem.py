"""The two kinds of problem.

Both ask for x in [lower, upper] with F_i(x) >= 0 where x_i is at its lower bound, F_i(x) <= 0
where it is at its upper bound, and F_i(x) = 0 in between.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ncp import checks
from ncp.box import Box
from ncp.checks import Array, Mask


@dataclass(frozen=True, eq=False, init=False, repr=False)
class _Bounded:
    x0: Array
    lower: Array
    upper: Array

    @property
    def n(self) -> int:
        """The number of unknowns."""
        return self.x0.size

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n})"

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _set_box(self, n: int, lower: ArrayLike, upper: ArrayLike, x0: ArrayLike | None) -> None:
        low = checks.vector("lower", lower, n, broadcast=True)
        high = checks.vector("upper", upper, n, broadcast=True)
        with_room = low < high
        if np.count_nonzero(with_room) < n and (empty := ~(with_room | _fixed(low, high))).any():
            i = empty.argmax()
            raise ValueError(
                f"no value lies between lower[{i}] = {low[i]} and upper[{i}] = {high[i]}"
            )
        if x0 is None:
            start = Box(low, high).default_start()
        else:
            start = checks.vector("x0", x0, n, broadcast=True)
            checks.finite("x0", start)
        self._set(lower=low, upper=high, x0=start)


def _fixed(lower: Array, upper: Array) -> Mask:
    return (lower == upper) & np.isfinite(lower)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class LCP(_Bounded):
    """The linear problem, F(x) = M x + q, with M dense or `scipy.sparse`.

    The default start lies one unit inside the bounds, so it is x0 = 1 for x >= 0.

    >>> LCP([[2, 1], [1, 2]], [-5, -6]).F([1, 1])
    array([-2., -3.])
    """

    M: Array | sparse.csr_array
    q: Array

    def __init__(
        self,
        M: ArrayLike | sparse.sparray | sparse.spmatrix,
        q: ArrayLike,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        x0: ArrayLike | None = None,
    ) -> None:
        matrix = checks.square("M", M)
        self._set(M=matrix, q=checks.vector("q", q, matrix.shape[0]))
        checks.finite("M", self.M)
        checks.finite("q", self.q)
        self._set_box(self.q.size, lower, upper, x0)

    def F(self, x: ArrayLike) -> Array:
        """M x + q."""
        return self.M @ np.asarray(x) + self.q

    def jac(self, x: ArrayLike) -> Array | sparse.csr_array:
        """M, so that one solver can serve both kinds of problem."""
        return self.M


@dataclass(frozen=True, eq=False, init=False, repr=False)
class NCP(_Bounded):
    """The nonlinear problem.

    `F(x)` returns a vector, with NaN where it is undefined. `jac(x)` returns a dense or sparse
    matrix. Without `jac`, finite differences stand in: n calls of F, or a few if the non-zeros
    of `jac_sparsity` say where the Jacobian can be non-zero.

    >>> NCP(lambda x: x**3 - 8, x0=[1.0])
    NCP(n=1)
    """

    F: Callable[[Array], Any]
    jac: Callable[[Array], Any] | None
    jac_sparsity: sparse.csr_array | None

    def __init__(
        self,
        F: Callable[[Array], Any],
        x0: ArrayLike,
        jac: Callable[[Array], Any] | None = None,
        jac_sparsity: ArrayLike | sparse.sparray | sparse.spmatrix | None = None,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
    ) -> None:
        if not callable(F):
            raise ValueError(f"F must be a function of x, not {type(F).__name__}")
        if jac is not None and not callable(jac):
            raise ValueError(f"jac must be a function of x or None, not {type(jac).__name__}")
        start = checks.vector("x0", x0)
        pattern = None
        if jac_sparsity is not None:
            pattern = sparse.csr_array(checks.square("jac_sparsity", jac_sparsity, start.size) != 0)
        self._set(F=F, jac=jac, jac_sparsity=pattern)
        self._set_box(start.size, lower, upper, start)


Problem: TypeAlias = LCP | NCP


def require_problem(problem: object) -> None:
    """Refuse anything but an LCP or an NCP."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be an ncp.LCP or ncp.NCP, not {type(problem).__name__}")


def call(function: Callable[[Array], Any], x: Array, undefined: Any) -> Any:
    """Call a user's function on its own copy of x; `undefined` if x is outside its domain."""
    try:
        return function(x.copy())
    except ArithmeticError:
        return undefined
    except ValueError as error:
        if "math domain error" in str(error):
            return undefined
        raise


def evaluate(problem: Problem, x: Array) -> Array:
    """F(x) as a new vector, with NaN where it is undefined."""
    if isinstance(problem, LCP):
        return problem.M.dot(x) + problem.q
    value = call(problem.F, x, undefined=np.broadcast_to(np.nan, x.shape))
    if value is None:
        raise ValueError("F returned None; it must return a vector. Is a `return` missing?")
    return checks.vector("the value of F", value, x.size)
