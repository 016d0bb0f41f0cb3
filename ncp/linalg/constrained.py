"""Conjugate gradients on optimality conditions [[P, -Bᵀ], [B, 0]] whose factorisation fills in.

The preconditioner is the matrix itself with P cut to its diagonal (Keller, Gould and Wathen). One
solve with it meets the constraints. On what is left of the system the matrix acts as a definite
one, so conjugate gradients apply.
"""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ncp.checks import Array
from ncp.linalg import krylov
from ncp.linalg.base import Solve
from ncp.linalg.structure import row_indices


def lumped(J: sparse.csr_array, weights: Array) -> sparse.csr_array | None:
    """J without the entries that join two variables of one sign; None if it has none of those."""
    rows, columns = row_indices(J), J.indices
    kept = (rows == columns) | ((weights[rows] > 0) != (weights[columns] > 0))
    if kept.all():
        return None
    return sparse.csr_array((J.data[kept], (rows[kept], columns[kept])), J.shape)


def iterate(
    multiply: Solve, precondition: Solve, weights: Array, budget: float, rhs: Array
) -> Array | None:
    """Solve A x = rhs roughly, where diag(weights) A is symmetric. None if that fails."""
    x = precondition(rhs)
    inverse = LinearOperator((rhs.size,) * 2, lambda r: precondition(r / weights), dtype=float)
    rest, error = krylov.iterate(
        partial(cg, M=inverse),
        lambda v: weights * multiply(v),
        weights * (rhs - multiply(x)),
        krylov.ROUGH,
        budget,
    )
    return x + rest if error <= krylov.ROUGH and np.isfinite(x).all() else None
