"""Free-boundary problems on grids: large, sparse and linear."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ncp import checks
from ncp.problem import LCP
from ncp.problems.paper import second_difference

_STRIKE, _TOP, _RATE, _VOLATILITY, _DIVIDEND = 10.0, 100.0, 0.04, 0.4, 0.01


def obstacle(n: int = 2500) -> LCP:
    """A membrane between two obstacles, on a √n × √n grid."""
    side = math.isqrt(n)
    h, T = 1 / (side + 1), second_difference(side)
    t = h * np.arange(1, side + 1)
    s = np.outer(np.sin(9.2 * t), np.sin(9.3 * t)).ravel()
    return LCP(sparse.kronsum(T, T), np.full(n, -h * h), s**3, s**2 + 0.02, x0=0.1)


def obstacle_3d(n: int = 8000) -> LCP:
    """The Laplacian of seven points on a cubic grid, above a wavy obstacle. Its factors fill in."""
    side = round(math.cbrt(n))
    h, T = 1 / (side + 1), second_difference(side)
    t = np.arange(1, side + 1) / (side + 1)
    waves = np.einsum("i,j,k->ijk", np.sin(7.1 * t), np.sin(5.3 * t), np.sin(3 * t)).ravel()
    return LCP(sparse.kronsum(sparse.kronsum(T, T), T), np.full(n, h * h), lower=waves - 0.5)


def optimal_stopping(
    n: int = 1000, sigma: float = 0.1, drift: float = -0.01, rate: float = 0.05
) -> LCP:
    """The value of a firm that earns √s until it is sold for 10, at n states s from 0.1 to 1.

    The state moves as ds = drift dt + sigma s dW, and is reflected at both ends. Upwind differences
    make M a tridiagonal M-matrix, with entries that grow as n².
    """
    s, h = np.linspace(0.1, 1, n, retstep=True)
    diffusion = (sigma * s) ** 2 / (2 * h * h)
    up, down = diffusion + max(drift, 0) / h, diffusion + max(-drift, 0) / h
    down[0] = up[-1] = 0
    M = sparse.diags_array([-down[1:], rate + (up + down), -up[:-1]], offsets=[-1, 0, 1])
    return LCP(M, -np.sqrt(s), lower=10)


def journal_bearing(nx: int = 50, ny: int = 50, ecc: float = 0.1) -> LCP:
    """The pressure in a lubricated bearing of eccentricity `ecc`, on an nx × ny grid."""
    hx, hy = 2 * np.pi / (nx + 1), 20 / (ny + 1)
    angle = hx * np.arange(nx + 2)
    w = (1 + ecc * np.cos(angle)) ** 3
    a = hy / hx * (w[:-1] + w[1:]) / 2
    c = hx / hy * (w[:-2] + 4 * w[1:-1] + w[2:]) / 6
    around = sparse.diags_array(
        [-a[1:-1], a[:-1] + a[1:], -a[1:-1]], offsets=[-1, 0, 1], shape=(nx, nx)
    )
    M = sparse.kron(around, sparse.eye_array(ny), format="csr")
    M += sparse.kron(sparse.diags_array(c), second_difference(ny), format="csr")
    return LCP(M, np.repeat(-ecc * hx * hy * np.sin(angle[1:-1]), ny))


def american_put(n: int = 2000, steps: int = 400, previous: ArrayLike | None = None) -> LCP:
    """One of a year's `steps` Crank-Nicolson steps, for the values at the prices 100 i/n.

    `previous` is the solution of the step before, by default the pay-off. It is also the start.
    """
    i = np.arange(n, dtype=float)
    payoff = np.maximum(_STRIKE - _TOP * i / n, 0)
    V = payoff if previous is None else checks.vector("previous", previous, n)
    diffusion, drift = (_VOLATILITY * i) ** 2 / 2, (_RATE - _DIVIDEND) * i / 2
    diagonals = [(drift - diffusion)[1:], 2 * diffusion + _RATE, -(drift + diffusion)[:-1]]
    half = sparse.diags_array(diagonals, offsets=[-1, 0, 1], shape=(n, n)) / (2 * steps)
    return LCP(sparse.eye_array(n) + half, half @ V - V, lower=payoff, x0=V)
