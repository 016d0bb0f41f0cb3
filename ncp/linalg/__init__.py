"""Dense, banded and sparse matrices behind one factor-then-solve interface."""

from scipy.linalg import bandwidth
from scipy.sparse import csr_array

from ncp.checks import Array
from ncp.linalg.banded import Banded, is_narrow
from ncp.linalg.base import Matrix, SingularError, Solve
from ncp.linalg.dense import Dense
from ncp.linalg.sparse import Sparse

__all__ = ["Matrix", "SingularError", "Solve", "wrap"]


def wrap(array: Array | csr_array) -> Matrix:
    """Choose the back end by the structure of the matrix."""
    if isinstance(array, csr_array):
        return Banded(array) if is_narrow(array) else Sparse(array)
    n = len(array)
    if n >= 200 and not array[0, -1] and sum(bandwidth(array)) < n / 20:
        return Banded(csr_array(array))
    return Dense(array)
