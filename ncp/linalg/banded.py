"""Sparse matrices whose entries lie near the diagonal, through LAPACK's band solver."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ncp.checks import Array, Indices
from ncp.linalg.base import SingularError, Solve
from ncp.linalg.sparse import Sparse, row_indices


def bandwidths(array: sparse.csr_array) -> tuple[int, int]:
    """The number of diagonals below and above the main one."""
    offsets = row_indices(array) - array.indices
    return int(offsets.max(initial=0)), -int(offsets.min(initial=0))


def is_narrow(array: sparse.csr_array) -> bool:
    """Whether storing the whole band costs no more than the fill of a sparse LU might."""
    n = array.shape[0]
    return (sum(bandwidths(array)) + 1) * n <= 10 * (array.nnz + n)


class Banded(Sparse):
    def steps_per_round(self) -> int:
        return 10

    def factor_block(self, keep: Indices | None, a: Array, b: Array | None = None) -> Solve:
        block = self.array if keep is None else self.array[keep][:, keep]
        rows, (below, above) = row_indices(block), bandwidths(block)
        # Row i of `band` is column i of the transpose in LAPACK's layout, with room for the fill.
        band = np.zeros((a.size, 2 * above + below + 1))
        values = block.data if b is None else block.data * b[rows]
        band[rows, above + below + block.indices - rows] = values
        band[:, above + below] += a
        lu, pivots, info = lapack.dgbtrf(band.T, above, below, overwrite_ab=True)
        if info > 0:
            raise SingularError(f"pivot {info} of {a.size} is zero")
        return lambda rhs: lapack.dgbtrs(lu, above, below, rhs, pivots, trans=1)[0]
