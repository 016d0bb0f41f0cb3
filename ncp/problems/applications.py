"""The paper's two applications: salts in a solution (Example 6.3) and an ODE (Example 6.4)."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from ncp import checks
from ncp.checks import Array
from ncp.problem import LCP, NCP

_T1, _T2, _K1, _K2 = 2.0, 6.0, 37.5837, 7.6208
SCHEMES = ("printed", "centred")
_END, _VALUE, _SLOPE = 5.0, -4.0, 5.0  # the ODE runs over [0, 5] from x(0) = -4, x'(0) = 5


def _salts_F(v: Array, t1: float, t2: float, k1: float, k2: float) -> Array:
    x1, x2, x3, p1, p2 = v
    return np.array([t1 - x1 - p1, t2 - x2 - p2, x3 - x2 - x1, k1 - x1 * x3, k2 - x2 * x3])


def _salts_jac(v: Array, *constants: float) -> Array:
    x1, x2, x3 = v[:3]
    balances = [[-1, 0, 0, -1, 0], [0, -1, 0, 0, -1], [-1, -1, 1, 0, 0]]
    return np.array([*balances, [-x3, 0, -x1, 0, 0], [0, -x3, -x2, 0, 0]])


def two_salts(t1: float = _T1, t2: float = _T2, k1: float = _K1, k2: float = _K2) -> NCP:
    """Free concentrations x1, x2, x3 and precipitates p1, p2 >= 0, given totals T and limits K."""
    lower = [None, None, None, 0, 0]
    return NCP(_salts_F, [3, 1, 4, 5, 6], _salts_jac, lower=lower, args=(t1, t2, k1, k2))


def two_salts_solution(t1: float = _T1, t2: float = _T2, k1: float = _K1, k2: float = _K2) -> Array:
    """The exact (x1, x2, x3, p1, p2) of `two_salts` that has positive concentrations.

    Parameters
    ----------
    t1, t2 : float
        The total amounts of the two salts.
    k1, k2 : float
        Their solubility products: salt i precipitates once x_i x3 reaches k_i.

    Returns
    -------
    (5,) ndarray
        The three free concentrations, and then the two precipitates.

    Examples
    --------
    >>> two_salts_solution(t1=1, t2=2, k1=9, k2=9)
    array([1., 2., 3., 0., 0.])
    """
    for name, value in {"t1": t1, "t2": t2, "k1": k1, "k2": k2}.items():
        checks.number(name, value)
    # x_i = min(T_i, K_i/x3) and x3 = x1 + x2. Each of the four ways to take the minima gives an
    # x3 that is at least the true one, so the true one is the least.
    x3 = min(
        t1 + t2,
        (t1 + math.sqrt(t1 * t1 + 4 * k2)) / 2,
        (t2 + math.sqrt(t2 * t2 + 4 * k1)) / 2,
        math.sqrt(k1 + k2),
    )
    x1, x2 = min(t1, k1 / x3), min(t2, k2 / x3)
    return np.array([x1, x2, x3, t1 - x1, t2 - x2], dtype=float)


def ode(n: int = 100, scheme: str = "printed") -> LCP:
    """x'' - |x| = -2 - t on n nodes, as N1 x⁺ - N2 x⁻ = q, solved for x⁺: an LCP in x⁻.

    "printed" takes |x| and t at the newest node, as the paper does, and is of first order.
    "centred" takes them at the middle node, and is of second order.
    """
    h, lag = _END / n, SCHEMES.index(scheme)
    # Row i is the equation on the nodes i - 1, i and i + 1, times h². The known values x(0) and
    # x(-h) = x(h) - 2 h x'(0) go to the right-hand side.
    D = np.eye(n) - 2 * np.eye(n, k=-1) + np.eye(n, k=-2)
    D[0, 0] = 2
    q = -h * h * (2 + h * np.arange(1 - lag, n + 1 - lag))
    q[0] += 2 * _VALUE + 2 * h * _SLOPE + lag * h * h * abs(_VALUE)
    q[1:2] -= _VALUE
    absolute = h * h * np.eye(n, k=-lag)
    N1, N2 = D - absolute, D + absolute
    return LCP(solve_triangular(N1, N2, lower=True), solve_triangular(N1, q, lower=True))


def ode_trajectory(problem: LCP, x: ArrayLike) -> tuple[Array, Array]:
    """The nodes t, from 0 to 5, and the values x(t) that a solution of `ode` stands for.

    Parameters
    ----------
    problem : LCP
        The result of ``get("ode", ...)``.
    x : (n,) array_like
        Its solution, which is the negative part of the trajectory.

    Returns
    -------
    t, values : (n + 1,) ndarray
        The nodes and the trajectory at them, the initial value included.

    Examples
    --------
    >>> import ncp
    >>> problem = ncp.problems.get("ode", scheme="centred")
    >>> t, values = ode_trajectory(problem, ncp.solve(problem).x)
    >>> values[[0, -1]].round(2)
    array([-4.  , 37.99])
    """
    minus = checks.vector("x", x, problem.n)
    return np.linspace(0, _END, problem.n + 1), np.append(_VALUE, problem.F(minus) - minus)
