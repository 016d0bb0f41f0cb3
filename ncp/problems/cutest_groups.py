"""The functions of a CUTEst problem and their derivatives, from S2MPJ's description of it.

The objective and the constraints are made of groups. Group i has the value

    γ_i(a_iᵀ x - b_i + Σ_e w_ie φ_e(x)) / s_i,

where each element φ_e depends on a few variables, and γ_i is often the identity. S2MPJ's own
evaluator builds a sparse matrix for each group in each call, which is far too slow for a sweep.
"""

from typing import Any

import numpy as np

from ncp.checks import Array


class Groups:
    """All groups of S2MPJ's `source`, evaluated together."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.count = len(getattr(source, "objgrps", [])) + len(getattr(source, "congrps", []))
        self.linear = np.zeros((self.count, source.n))
        if hasattr(source, "A"):
            rows, columns = source.A.shape
            self.linear[:rows, :columns] = source.A.toarray()
        self.constants = np.array([_number(b or 0.0) for b in self._by_group("gconst")])
        self.scales = np.array([_number(s or 1.0) for s in self._by_group("gscale")])
        self.outer = [
            (i, getattr(source, kind))
            for i, kind in enumerate(self._by_group("grftype"))
            if kind not in (None, "TRIVIAL")
        ]
        shares = np.zeros((self.count, len(getattr(source, "elftype", []))))
        members = zip(self._by_group("grelt"), self._by_group("grelw"), strict=True)
        for i, (elements, weights) in enumerate(members):
            for k, e in enumerate(() if elements is None else elements):
                shares[i, int(e)] += 1.0 if weights is None else weights[k]
        used = np.flatnonzero(shares.any(axis=0))
        self.shares = shares[:, used]
        self.elements = [
            (e, getattr(source, source.elftype[e]), np.array(source.elvar[e], dtype=int))
            for e in used
        ]
        self.functions = len(self.elements) + len(self.outer)

    def first_order(self, x: Array) -> tuple[Array, Array]:
        """Each group's value, and its gradient as a row."""
        argument, rows, _ = self._inner(x, outputs=2)
        value, slope, _ = self._outer(argument)
        return value, slope[:, None] * rows

    def second_order(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """Each group's gradient, and the Hessian of the groups' weighted sum."""
        argument, rows, blocks = self._inner(x, outputs=3)
        _, slope, curvature = self._outer(argument)
        hessian = rows.T @ ((weights * curvature)[:, None] * rows)
        factors = (weights * slope) @ self.shares
        for (_, _, variables), factor, block in zip(self.elements, factors, blocks, strict=True):
            np.add.at(hessian, np.ix_(variables, variables), factor * block)
        return slope[:, None] * rows, hessian

    def _inner(self, x: Array, outputs: int) -> tuple[Array, Array, list[Array]]:
        """The arguments of γ, their gradients and, with three `outputs`, the elements' Hessians."""
        values, gradients = np.empty(len(self.elements)), np.zeros((len(self.elements), x.size))
        blocks = []
        for k, (e, function, variables) in enumerate(self.elements):
            value, gradient, *block = function(self.source, outputs, x[variables, None], e)
            values[k] = _number(value)
            # An element may take the same variable twice.
            gradients[k] = np.bincount(variables, gradient.ravel(), x.size)
            blocks += block
        argument = self.linear @ x - self.constants + self.shares @ values
        return argument, self.linear + self.shares @ gradients, blocks

    def _outer(self, argument: Array) -> Array:
        """γ / s and its first two derivatives, as rows."""
        table = np.array([argument, np.ones(self.count), np.zeros(self.count)])
        for i, function in self.outer:
            table[:, i] = [_number(each) for each in function(self.source, 3, argument[i], i)]
        return table / self.scales

    def _by_group(self, attribute: str) -> list[Any]:
        """S2MPJ leaves a list out, or cuts it short, where the defaults hold. None marks those."""
        given = list(getattr(self.source, attribute, []))[: self.count]
        return given + [None] * (self.count - len(given))


def _number(value: Any) -> float:
    """S2MPJ gives a number as itself or as an array of one entry."""
    return value.item() if isinstance(value, np.ndarray) else value
