"""The slack form that Algorithm 1 and the interior-point method share.

Each finite bound makes a pair: its gap s (x_i - lower_i, or upper_i - x_i) and a multiplier z. The
problem becomes F(x) = E z with 0 <= s ⊥ z >= 0, where E holds +1 for a lower bound and -1 for an
upper one. For x >= 0 that is the paper's s = x and z = F(x).

Both methods then solve, for some a, b, p and g,

    J dx - E dz = p,    a ds + b dz = g.

Eliminating dz leaves one n × n matrix, diag(a) + diag(b) J for x >= 0. A variable with two bounds
has its row multiplied by both b, so that nothing is divided by a b that may have vanished.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ncp.checks import Array
from ncp.linalg import Matrix
from ncp.model import Model


class Direction(NamedTuple):
    dx: Array
    ds: Array
    dz: Array


class Pairs:
    def __init__(self, model: Model) -> None:
        self.model, self.box, self.n = model, model.box, model.x0.size
        low, high = self.box.with_lower, self.box.with_upper
        self.index = np.concatenate([low, high])
        self.sign = np.concatenate([np.ones(low.size), -np.ones(high.size)])
        self.bound = np.concatenate([self.box.lower[low], self.box.upper[high]])
        # The two pairs of each variable that has both bounds.
        _, self.first, second = np.intersect1d(low, high, assume_unique=True, return_indices=True)
        self.second = second + low.size

    def gaps(self, x: Array) -> Array:
        return x if self.box.orthant else self.sign * (x[self.index] - self.bound)

    def gather(self, v: Array) -> Array:
        """Eᵀ v."""
        return v if self.box.orthant else self.sign * v[self.index]

    def mismatch(self, F: Array, z: Array) -> Array:
        """F - E z, leaving out the fixed variables, whose F may be anything."""
        if self.box.orthant:
            return F - z
        result = F - self._sum(self.sign * z)
        result[self.box.fixed] = 0.0
        return result

    def factor(self, J: Matrix, a: Array, b: Array) -> Callable[[Array, Array], Direction]:
        """Factor once; the result maps each (p, g) to its direction."""
        if self.box.orthant:
            solve_orthant, by_pair = self.model.factor(J, a, b), b > a

            def direction_orthant(p: Array, g: Array) -> Direction:
                dx = solve_orthant(g + b * p)
                return Direction(dx, dx, np.where(by_pair, (g - a * dx) / b, J @ dx - p))

            return direction_orthant

        partner = np.ones_like(b)
        partner[self.first], partner[self.second] = b[self.second], b[self.first]
        diagonal, weight = self._sum(partner * a), np.ones(self.n)
        weight[self.index] = partner * b
        diagonal[self.box.fixed], weight[self.box.fixed] = 1.0, 0.0
        solve = self.model.factor(J, diagonal, weight)
        # dz comes from its own pair where b is large, else from the row of J: one pair a variable.
        by_pair = b > a
        by_pair[np.where(b[self.first] >= b[self.second], self.first, self.second)] = True

        def direction(p: Array, g: Array) -> Direction:
            dx = solve(weight * p + self._sum(self.sign * partner * g))
            ds = self.gather(dx)
            known = np.where(by_pair, (g - a * ds) / b, 0.0)
            rest = self.gather(J @ dx - p - self._sum(self.sign * known))
            return Direction(dx, ds, np.where(by_pair, known, rest))

        return direction

    def _sum(self, v: Array) -> Array:
        """For each variable, the sum of v over its pairs."""
        return np.bincount(self.index, v, self.n).astype(float, copy=False)


def longest_step(s: Array, z: Array, d: Direction) -> float:
    """The step along d at which the first gap or multiplier reaches zero."""
    fastest = min((d.ds / s).min(initial=0.0), (d.dz / z).min(initial=0.0))
    return -1 / fastest if fastest < 0 else np.inf
