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


def billups(start: int = 0) -> NCP:
    """The usual merit functions have a local minimum beside the start, which solves nothing."""
    return NCP(lambda x: (x - 1) ** 2 - 1.01, [BILLUPS_STARTS[start]], lambda x: 2 * (x - 1))


def mathiesen(a: float = 0.9, b2: float = 5.0, b3: float = 3.0) -> NCP:
    """A Walrasian equilibrium in (y, p1, p2, p3). It is singular, and undefined at zero prices."""

    def F(x: Array) -> Array:
        y, p1, p2, p3 = x
        income = b2 * p2 + b3 * p3
        return np.array([p2 + p3 - p1, y - a * income / p1, b2 - y - (1 - a) * income / p2, b3 - y])

    def jac(x: Array) -> Array:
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

    return NCP(F, np.ones(4), jac)


def kanzow(start: int = 0) -> NCP:
    """The gradient of exp ‖x - c‖²: degenerate, and huge away from the solution."""
    c = np.arange(-1.0, 4.0)

    def F(x: Array) -> Array:
        d = x - c
        return 2 * d * np.exp(d @ d)

    def jac(x: Array) -> Array:
        d = x - c
        return (2 * np.eye(5) + 4 * np.outer(d, d)) * np.exp(d @ d)

    return NCP(F, KANZOW_STARTS[start], jac)


def hs66() -> NCP:
    """The optimality conditions of Hock and Schittkowski's problem 66."""
    cost, upper = np.array([-0.8, 0, 0.2]), np.array([100, 100, 10])

    def gradients(x: Array) -> Array:
        """Of the five constraints, which are the last five entries of F."""
        return np.vstack([[-np.exp(x[0]), 1, 0], [0, -np.exp(x[1]), 1], -np.eye(3)])

    def F(x: Array) -> Array:
        return np.concatenate([cost - x[3:] @ gradients(x), x[1:3] - np.exp(x[:2]), upper - x[:3]])

    def jac(x: Array) -> Array:
        hessian, A = np.diag([*(x[3:5] * np.exp(x[:2])), 0]), gradients(x)
        return np.block([[hessian, -A.T], [A, np.zeros((5, 5))]])

    return NCP(F, [0, 1.05, 2.9, 0, 0, 0, 0, 0], jac)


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
