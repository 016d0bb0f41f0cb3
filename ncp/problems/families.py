"""Random families for large studies. All but the games are built around a known solution."""

import numpy as np
from scipy import sparse

from ncp import checks
from ncp.checks import Array
from ncp.problem import LCP, NCP


def planted_solution(n: int, seed: int) -> Array:
    """The x that solves each planted family at this n and seed. About half of it is zero.

    Parameters
    ----------
    n, seed : int
        As they were given to `get`.

    Returns
    -------
    (n,) ndarray
        A solution. That of a singular family, such as `rank_deficient`, may not be the only one.

    Examples
    --------
    >>> import ncp
    >>> problem = ncp.problems.get("p_matrix", n=20, seed=1)
    >>> ncp.residual(problem, planted_solution(n=20, seed=1)) < 1e-12
    True
    """
    checks.integer("n", n, 1)
    checks.integer("seed", seed, 0)
    rng = np.random.default_rng([seed, n, 0])
    return np.where(rng.random(n) < 0.5, rng.uniform(0.1, 2, n), 0.0)


def _draw(n: int, seed: int, family: int) -> tuple[np.random.Generator, Array, Array]:
    """The family's own generator, the planted x, and a strictly complementary F(x)."""
    rng, x = np.random.default_rng([seed, n, family]), planted_solution(n, seed)
    return rng, x, np.where(x > 0, 0.0, rng.uniform(0.1, 2, n))


def _monotone(rng: np.random.Generator, n: int) -> Array:
    """Positive semidefinite plus skew, with entries of order one on the diagonal."""
    A, B = rng.standard_normal((2, n, n)) / np.sqrt(n)
    return A @ A.T + (B - B.T) / 2


def rank_deficient(n: int = 100, seed: int = 0) -> LCP:
    """A monotone M of rank n/3. The planted solution need not be the only one."""
    rng, x, z = _draw(n, seed, 1)
    rank = max(n // 3, 1)
    A = rng.standard_normal((n, rank)) / np.sqrt(rank)
    M = A @ _monotone(rng, rank) @ A.T
    return LCP(M, z - M @ x)


def ill_conditioned(n: int = 100, seed: int = 0, condition: float = 1e10) -> LCP:
    """A symmetric positive definite M, whose eigenvalues spread evenly on a log scale."""
    rng, x, z = _draw(n, seed, 2)
    Q, R = np.linalg.qr(rng.standard_normal((n, n)))
    Q *= np.sign(np.diagonal(R))  # so that Q does not depend on the LAPACK at hand
    M = (Q * np.geomspace(100, 100 / condition, n)) @ Q.T
    return LCP(M, z - M @ x)


def degenerate(n: int = 100, seed: int = 0) -> LCP:
    """A monotone M, with x_i = F_i = 0 at about a third of the indices."""
    rng, x, z = _draw(n, seed, 3)
    z[rng.random(n) < 2 / 3] = 0.0
    M = _monotone(rng, n)
    return LCP(M, z - M @ x)


def _scattered(rng: np.random.Generator, shape: tuple[int, int], per_row: int) -> sparse.csr_array:
    """Normal entries within 50 columns of the diagonal, cyclically, so that factors stay sparse."""
    height, width = shape
    rows = np.repeat(np.arange(height), per_row)
    columns = (rows * width // max(height, 1) + rng.integers(-50, 51, rows.size)) % width
    return sparse.csr_array((rng.standard_normal(rows.size), (rows, columns)), shape=shape)


def sparse_lcp(n: int = 1000, seed: int = 0) -> LCP:
    """A strongly monotone M with about ten entries a row, cyclically near the diagonal."""
    rng, x, z = _draw(n, seed, 4)
    A, B = _scattered(rng, (n, n), 3), _scattered(rng, (n, n), 1)
    M = A @ A.T + B - B.T + 0.01 * sparse.eye_array(n)
    return LCP(M, z - M @ x)


def saddle_point(n: int = 1000, seed: int = 0, ridge: float = 0.0) -> LCP:
    """The optimality conditions of a sparse convex quadratic program: M = [[P, -Bᵀ], [B, 0]].

    The last third of the unknowns are multipliers. Every other one belongs to an equation, and so
    has no bound. P is singular unless `ridge`, which is added to its diagonal, is positive.
    """
    rng, x, z = _draw(n, seed, 8)
    constraints = n // 3
    primal = n - constraints
    A, B = _scattered(rng, (primal // 2, primal), 3), _scattered(rng, (constraints, primal), 4)
    P = A.T @ A + ridge * sparse.eye_array(primal)
    M = sparse.block_array([[P, -B.T], [B, None]], format="csr")
    lower = np.zeros(n)
    lower[primal::2], z[primal::2] = -np.inf, 0.0
    return LCP(M, z - M @ x, lower)


def p_matrix(n: int = 100, seed: int = 0) -> LCP:
    """A shuffled triangular M with a positive diagonal: a P-matrix, and far from monotone."""
    rng, x, z = _draw(n, seed, 5)
    T = np.tril(rng.standard_normal((n, n)), -1) * 4 / np.sqrt(n) + np.diag(rng.uniform(0.5, 2, n))
    order = rng.permutation(n)
    M = T[np.ix_(order, order)]
    return LCP(M, z - M @ x)


def _monotone_F(x: Array, M: Array, a: Array, c: Array, q: Array) -> Array:
    return M @ x + a * np.arctan(x) + c * x * x * x + q


def _monotone_jac(x: Array, M: Array, a: Array, c: Array, q: Array) -> Array:
    return M + np.diag(a / (1 + x * x) + 3 * c * x * x)


def nonlinear_monotone(n: int = 100, seed: int = 0) -> NCP:
    """F = M x + a arctan x + c x³ + q, with a monotone M and a, c >= 0."""
    rng, x, z = _draw(n, seed, 6)
    M, a, c = _monotone(rng, n), rng.uniform(0, 5, n), rng.uniform(0, 1, n)
    q = z - _monotone_F(x, M, a, c, np.zeros(n))
    return NCP(_monotone_F, np.ones(n), _monotone_jac, args=(M, a, c, q))


def bimatrix_game(n: int = 20, seed: int = 0, levels: int = 0) -> LCP:
    """The equilibria of a game whose two players have n strategies between them.

    The costs are uniform on [1, 10] or, for `levels` > 0, on 1, ..., `levels`, which makes the
    game degenerate. M is never a P0-matrix.
    """
    rng, m = np.random.default_rng([seed, n, 7]), n // 2
    shape = (2, m, n - m)
    A, B = rng.integers(1, levels + 1, shape) if levels else rng.uniform(1, 10, shape)
    M = np.zeros((n, n))
    M[:m, m:], M[m:, :m] = A, B.T
    return LCP(M, -np.ones(n))
