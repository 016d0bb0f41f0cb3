"""P1 to P8 and the random LCP of the paper (its appendix and Example 6.2)."""

import numpy as np
from scipy import sparse

from ncp.checks import Array
from ncp.problem import LCP, NCP

# The customary starts of the Kojima-Shindo and Josephy problems. Number 1 is the paper's.
STARTS = (
    (0, 0, 0, 0),
    (1, 1, 1, 1),
    (100, 100, 100, 100),
    (1, 0, 1, 0),
    (1, 0, 0, 0),
    (0, 1, 1, 0),
    (0, 1, 0, 1),
    (1.25, 0, 0, 0.5),
)


def second_difference(n: int) -> sparse.csr_array:
    """tridiag(-1, 2, -1)."""
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def _cubic_F(x: Array, T: sparse.csr_array, b: Array) -> Array:
    return T @ x + x * x * x / 3 - b


def _cubic_jac(x: Array, T: sparse.csr_array, b: Array) -> sparse.csr_array:
    return T + sparse.diags_array(x * x)


def _cubic(b: Array) -> NCP:
    return NCP(_cubic_F, np.ones(b.size), _cubic_jac, args=(second_difference(b.size), b))


def p1(n: int = 10) -> NCP:
    """F_i = -x_{i-1} + 2 x_i - x_{i+1} + x_i³/3 - (-1)^i."""
    return _cubic(np.resize([-1.0, 1.0], n))


def p2(n: int = 10) -> NCP:
    """P1 with (-1)^i/√i as the constant."""
    i = np.arange(1, n + 1)
    return _cubic((-1.0) ** i / np.sqrt(i))


def _p3_F(x: Array, T: sparse.csr_array, constant: Array) -> Array:
    return T @ x + np.arctan(x) + constant


def _p3_jac(x: Array, T: sparse.csr_array, constant: Array) -> sparse.csr_array:
    return T + sparse.diags_array(1 / (1 + x * x))


def p3(n: int = 10) -> NCP:
    """F_i = -x_{i-1} + 2 x_i - x_{i+1} + arctan x_i + i - π/2."""
    constant = np.arange(1, n + 1) - np.pi / 2
    return NCP(_p3_F, np.ones(n), _p3_jac, args=(second_difference(n), constant))


_QUADRATIC = np.array([[3, 2, 2], [2, 0, 1], [3, 1, 2], [1, 0, 3]])  # of x1², x1 x2 and x2²


def _kojima_F(x: Array, linear: Array, constant: Array) -> Array:
    return _QUADRATIC @ [x[0] * x[0], x[0] * x[1], x[1] * x[1]] + linear @ x + constant


def _kojima_jac(x: Array, linear: Array, constant: Array) -> Array:
    return _QUADRATIC @ [[2 * x[0], 0, 0, 0], [x[1], x[0], 0, 0], [0, 2 * x[1], 0, 0]] + linear


def kojima_shindo(x3_in_f2: float, x4_in_f3: float, constant_of_f3: float, start: int) -> NCP:
    """The three coefficients are all that tells P4, P5 and Josephy's problem apart."""
    linear = np.array([[0, 0, 1, 3], [1, 0, x3_in_f2, 2], [0, 0, 2, x4_in_f3], [0, 0, 2, 3]])
    constant = np.array([-6, -2, constant_of_f3, -3])
    return NCP(_kojima_F, STARTS[start], _kojima_jac, args=(linear, constant))


def p4(start: int = 1) -> NCP:
    """Kojima and Shindo's problem with two solutions, one of them degenerate."""
    return kojima_shindo(10, 9, -9, start)


def p5(start: int = 1) -> NCP:
    """Kojima and Shindo's problem with one nondegenerate solution."""
    return kojima_shindo(10, 3, -1, start)


def p6() -> LCP:
    """A monotone LCP in 7 unknowns."""
    M = [
        [2, 0, -1, 0, 1, 3, 0],
        [0, 1, 0, 0, 2, 1, -1],
        [-1, 0, 2, 1, 1, 2, -4],
        [0, 0, 1, 1, 1, -1, 0],
        [-1, -2, -1, -1, 0, 0, 0],
        [-3, -1, -2, 1, 0, 0, 0],
        [0, 1, 4, 0, 0, 0, 0],
    ]
    return LCP(M, [-1, -3, 1, -1, 5, 4, -1.5])


def _cournot_F(x: Array, c: Array, b: Array, L: float, gamma: float) -> Array:
    """F_i = C_i'(x_i) - P(Q) - x_i P'(Q), with Q = Σ x. It is undefined for x_i < 0."""
    Q = x.sum()
    return c + (L * x) ** (1 / b) - (5000 / Q) ** (1 / gamma) * (1 - x / (gamma * Q))


def _cournot_jac(x: Array, c: Array, b: Array, L: float, gamma: float) -> Array:
    Q = x.sum()
    fall = (5000 / Q) ** (1 / gamma) / (gamma * Q)  # -P'(Q)
    by_total = fall * (1 - (1 + 1 / gamma) * x / Q)
    return np.diag(L / b * (L * x) ** (1 / b - 1) + fall) + by_total[:, None]


def _nash_cournot(c: Array, b: Array, L: float, gamma: float) -> NCP:
    return NCP(_cournot_F, np.ones(c.size), _cournot_jac, args=(c, b, L, gamma))


def p7() -> NCP:
    """A Nash-Cournot equilibrium of 5 firms."""
    return _nash_cournot(np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8]), 5, 1.1)


def p8() -> NCP:
    """A Nash-Cournot equilibrium of 10 firms."""
    c = np.array([5.0, 3, 8, 5, 1, 3, 7, 4, 6, 3])
    b = np.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75])
    return _nash_cournot(c, b, 10, 1.2)


def random_lcp(n: int = 100, seed: int = 0) -> LCP:
    """M = A Aᵀ + B + D with B skew and D diagonal: strongly monotone."""
    rng = np.random.default_rng([seed, n])
    A, B = rng.uniform(-5, 5, (n, n)), np.triu(rng.uniform(-5, 5, (n, n)), 1)
    return LCP(A @ A.T + B - B.T + np.diag(rng.uniform(0, 3, n)), rng.uniform(-500, 0, n))
