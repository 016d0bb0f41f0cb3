"""Sparse matrices, through SuperLU."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ncp.checks import Array, Indices
from ncp.linalg.base import Matrix, SingularError, Solve


def row_indices(array: sparse.csr_array) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(array.shape[0], dtype=array.indices.dtype), np.diff(array.indptr))


class Sparse(Matrix):
    def scaled(self, rows: Array, columns: Array) -> Self:
        J = self.array
        data = J.data * columns[J.indices] * np.repeat(rows, np.diff(J.indptr))
        return type(self)(sparse.csr_array((data, J.indices, J.indptr), shape=J.shape))

    def shifted(self, shift: float) -> Self:
        return type(self)(self.array + shift * sparse.eye_array(self.n, format="csr"))

    def largest(self, axis: int) -> Array:
        result = np.zeros(self.n)
        lines = row_indices(self.array) if axis else self.array.indices
        np.maximum.at(result, lines, self.array.data)
        return result

    def spectral_bound(self, diagonal: Array) -> float:
        root = np.sqrt(diagonal)
        return float((self.magnitudes() @ (1 / root) / root).max())  # Gershgorin

    def relaxation(self, lengths: Array) -> Solve:
        return self.scaled(-lengths, np.ones(self.n)).shifted(1.0).array.dot

    def crash_budget(self) -> tuple[int, float]:
        # On a plane grid a factorisation costs √n steps, and moves a free boundary by one node.
        return 10 + int(self.n**0.5 / 2), self.n**0.5 / 2

    @cached_property
    def _pivots_on_diagonal(self) -> bool:
        """Whether to order as for a Cholesky factor, which halves the fill on grids.

        That ordering fails badly if pivots leave the diagonal, and is slow with a dense line.
        """
        J, size = self.array, self.magnitudes()
        longest = max(np.diff(J.indptr).max(), np.bincount(J.indices, minlength=1).max())
        strong = (self.diagonal() > 0.5 * size.largest(axis=1)).all()
        return bool(strong and longest <= 10 * self.n**0.5)

    def factor_block(self, keep: Indices | None, a: Array, b: Array | None = None) -> Solve:
        block = self.array if keep is None else self.array[keep][:, keep]
        if b is not None:
            block = sparse.diags_array(b) @ block
        block = sparse.csr_array(block + sparse.diags_array(a))
        ordering = {}
        if self._pivots_on_diagonal:
            ordering = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": 0.01,
                "options": {"SymmetricMode": True},
            }
        try:
            lu = splu(block.T, **ordering)  # the transpose, as in the dense back end
        except RuntimeError as error:
            raise SingularError(str(error)) from None
        return lambda rhs: lu.solve(rhs, trans="T")
