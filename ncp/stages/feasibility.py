"""Prove that a linear problem has no feasible point, with a certificate that is checked here.

A solution has F_i >= 0 where x_i has no upper bound, and F_i <= 0 where it has no lower one. Write
these rows as A x + b >= 0. By Farkas' lemma they cannot hold in the box if, for some y >= 0, the
maximum of yᵀ(A x + b) over the box is negative. The LP that minimises their violation gives y.
"""

import time
from collections.abc import Generator, Iterator
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ncp.model import Model, Point
from ncp.scaling import equilibrate

_ROUNDING = 1e-12
_SUSPICIOUS = 60  # iterations without a solution, after which the LP is worth its cost


def until_infeasible(model: Model, attempt: Iterator[Point]) -> Generator[Point, None, bool]:
    """Run the attempt, and return whether the problem is proved infeasible on the way."""
    yield from islice(attempt, _SUSPICIOUS)
    if model.linear and _is_infeasible(model):
        return True
    yield from attempt
    return False


def _is_infeasible(original: Model) -> bool:
    model = equilibrate(original, original.work.best.x, original.work.best.F)
    box, zero = model.box, np.zeros(model.x0.size)
    above, below = np.flatnonzero(box.upper == np.inf), np.flatnonzero(box.lower == -np.inf)
    rows, signs = np.append(above, below), np.repeat([1.0, -1.0], [above.size, below.size])
    q = model.F(zero)
    if not rows.size or not np.isfinite(q).all():
        return False
    A = sparse.diags_array(signs) @ sparse.csr_array(model.jacobian(zero, q).array)[rows]
    b = signs * q[rows]
    lp = linprog(
        np.append(zero, 1.0),
        A_ub=sparse.hstack([-A, -np.ones((rows.size, 1))]),
        b_ub=b,
        bounds=np.column_stack([np.append(box.lower, 0), np.append(box.upper, np.inf)]),
        options={"time_limit": max(model.work.deadline - time.perf_counter(), 0.0)},
    )
    if lp.status != 0:
        return False
    y = -lp.ineqlin.marginals
    y[y < _ROUNDING] = 0.0
    slope = y @ A
    slope[np.abs(slope) <= _ROUNDING * (y @ abs(A))] = 0.0
    corner = np.where(slope > 0, box.upper, np.where(slope < 0, box.lower, 0.0))
    # The proof must outweigh its own rounding, and the violation that `tol` would forgive.
    terms = np.concatenate([y * b, slope * corner])
    margin = _ROUNDING * np.abs(terms).sum() + model.work.tol * (y @ model.rows[rows])
    return bool(terms.sum() < -margin)
