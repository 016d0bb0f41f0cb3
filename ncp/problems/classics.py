"""Small problems from the literature, each of which defeats some well-known method."""

import numpy as np

from ncp.checks import Array
from ncp.problem import LCP, NCP
from ncp.problems.paper import kojima_shindo

BILLUPS_STARTS = (0.0, 0.1)
KANZOW_STARTS = (
    (0, 0, 0, 0, 0),
    (1, 1, 1, 1, 1),
    (-1, -1, -1, -1, -1),
    (2, 2, 2, 2, 2),
    (-2, -2, -2, -2, -2),
    (3, 2, 1, 2, 3),
    (1, 0, 1, 3, 5),
)


def josephy(start: int = 1) -> NCP:
    """P5 with one coefficient changed."""
    return kojima_shindo(3, 3, -1, start)


def _billups_F(x: Array) -> Array:
    return (x - 1) ** 2 - 1.01


def _billups_jac(x: Array) -> Array:
    return 2 * (x - 1)


def billups(start: int = 0) -> NCP:
    """The usual merit functions have a local minimum beside the start, which solves nothing."""
    return NCP(_billups_F, [BILLUPS_STARTS[start]], _billups_jac)


def _mathiesen_F(x: Array, a: float, b2: float, b3: float) -> Array:
    y, p1, p2, p3 = x
    income = b2 * p2 + b3 * p3
    return np.array([p2 + p3 - p1, y - a * income / p1, b2 - y - (1 - a) * income / p2, b3 - y])


def _mathiesen_jac(x: Array, a: float, b2: float, b3: float) -> Array:
    _, p1, p2, p3 = x
    first, second = a / p1, (1 - a) / p2
    return np.array(
        [
            [0, -1, 1, 1],
            [1, first * (b2 * p2 + b3 * p3) / p1, -first * b2, -first * b3],
            [-1, 0, second * b3 * p3 / p2, -second * b3],
            [-1, 0, 0, 0],
        ]
    )


def mathiesen(a: float = 0.9, b2: float = 5.0, b3: float = 3.0) -> NCP:
    """A Walrasian equilibrium in (y, p1, p2, p3). It is singular, and undefined at zero prices."""
    return NCP(_mathiesen_F, np.ones(4), _mathiesen_jac, args=(a, b2, b3))


def _kanzow_F(x: Array, c: Array) -> Array:
    d = x - c
    return 2 * d * np.exp(d @ d)


def _kanzow_jac(x: Array, c: Array) -> Array:
    d = x - c
    return (2 * np.eye(5) + 4 * np.outer(d, d)) * np.exp(d @ d)


def kanzow(start: int = 0) -> NCP:
    """The gradient of exp ‖x - c‖²: degenerate, and huge away from the solution."""
    return NCP(_kanzow_F, KANZOW_STARTS[start], _kanzow_jac, args=(np.arange(-1.0, 4.0),))


def _hs66_gradients(x: Array) -> Array:
    """The gradients of the five constraints, whose values are the last five entries of F."""
    return np.vstack([[-np.exp(x[0]), 1, 0], [0, -np.exp(x[1]), 1], -np.eye(3)])


def _hs66_F(x: Array) -> Array:
    cost, upper = np.array([-0.8, 0, 0.2]), np.array([100, 100, 10])
    stationarity = cost - x[3:] @ _hs66_gradients(x)
    return np.concatenate([stationarity, x[1:3] - np.exp(x[:2]), upper - x[:3]])


def _hs66_jac(x: Array) -> Array:
    hessian, A = np.diag([*(x[3:5] * np.exp(x[:2])), 0]), _hs66_gradients(x)
    return np.block([[hessian, -A.T], [A, np.zeros((5, 5))]])


def hs66() -> NCP:
    """The optimality conditions of Hock and Schittkowski's problem 66."""
    return NCP(_hs66_F, [0, 1.05, 2.9, 0, 0, 0, 0, 0], _hs66_jac)


def _murty_matrix(n: int) -> Array:
    return 2 * np.tri(n) - np.eye(n)


def murty(n: int = 10) -> LCP:
    """Lemke's method takes 2ⁿ pivots."""
    return LCP(_murty_matrix(n), -np.ones(n))


def fathi(n: int = 10) -> LCP:
    """Murty's matrix times its transpose, which is positive definite."""
    L = _murty_matrix(n)
    return LCP(L @ L.T, -np.ones(n))


def ben_gharbia_gilbert(n: int = 3) -> LCP:
    """A P-matrix on which Newton-min without a line search cycles."""
    identity = np.eye(n)
    first, second = np.roll(identity, 1, axis=0), np.roll(identity, 2, axis=0)
    M = identity + (2 * first if n % 2 else 4 / 3 * first + second / 2)
    return LCP(M, np.ones(n), x0=-identity[0])
