"""Block pivoting on a small dense LCP, in as few calls of NumPy as will do.

Each step puts the guessed variables on their bounds, solves F = 0 for the others, and exchanges all
that turn out to be on the wrong side (Kostreva; Júdice and Pires). At these sizes the interpreter
costs more than the arithmetic, so this has none of the safeguards of `active_set`. It leaves
singular blocks, cycles and the last digits to that stage.
"""

import math
from collections.abc import Generator

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ncp.checks import Array, Mask
from ncp.linalg.dense import Dense
from ncp.model import Model, Point

# Beyond about this size, a crash saves more in factorisations than it costs in calls.
_LARGEST = 140
# Random problems of that size take up to 10 steps. A longer run is an exponential example.
_MOST_STEPS = 12
# So many steps in a row may fail to lower the number of exchanges, as in Júdice and Pires.
_PATIENCE = 3
# A block whose pivots spread wider is as good as singular, and its solution could lie far out.
_PIVOT_RATIO = 1e-10


def exchange(model: Model, start: Point) -> Generator[Point, None, Point | None]:
    """Yield each step. Return the last if its guess stands, so that only rounding is left."""
    n = start.x.size
    if n > _LARGEST or not isinstance(J := model.jacobian(start.x, start.F), Dense):
        return None
    M, box, work = J.array, model.box, model.work
    if box.orthant:
        q, free = model.F(np.zeros(n)), start.x * M.diagonal() > start.F
    else:
        low, high = first_sides(start.x, start.F, np.abs(M.diagonal()), box.lower, box.upper)
        free = ~(low | high)
    fewest, idle = n + 1, 0
    for _ in range(_MOST_STEPS):
        x = np.zeros(n) if box.orthant else on_bounds(low, high, box.lower, box.upper)
        if (keep := free.nonzero()[0]).size:
            work.nfact += 1
            rhs = (q if box.orthant else model.F(x))[keep]
            if (solution := _solve(M.take(keep, 0).take(keep, 1), rhs)) is None:
                return None
            x[keep] = -solution
        F = model.F(x)
        if not math.isfinite(x.dot(F)):
            return None
        point = Point(x, F, step=1.0, stage="exchange")
        yield model.report(point)
        before = free
        if box.orthant:
            free = x > F
        else:
            low, high = next_sides(x, F, free, box.lower, box.upper)
            free = ~(low | high)
        if not (changes := int(np.count_nonzero(free != before))):
            return point
        fewest, idle = (changes, 0) if changes < fewest else (fewest, idle + 1)
        if idle >= _PATIENCE:
            break
    return None


def first_sides(x: Array, F: Array, slopes: Array, lower: Array, upper: Array) -> tuple[Mask, Mask]:
    """The variables that the step x - F / slopes takes to their lower and to their upper bound."""
    return slopes * (x - lower) <= F, slopes * (x - upper) >= F


def next_sides(x: Array, F: Array, free: Mask, lower: Array, upper: Array) -> tuple[Mask, Mask]:
    """The same after a step: a free variable that crossed a bound, or one that F holds there."""
    return (x <= lower) & (free | (F >= 0)), (x >= upper) & (free | (F <= 0))


def on_bounds(low: Mask, high: Mask, lower: Array, upper: Array) -> Array:
    """The point with those variables on their bounds, and zero for the others."""
    return np.where(low, lower, np.where(high, upper, 0.0))


def _solve(block: Array, rhs: Array) -> Array | None:
    """The solution, or None if the block is nearly singular. Both arguments are overwritten."""
    # LAPACK reads rows as columns, so the transpose is factored without a copy. The arguments,
    # overwrite_a and then trans and overwrite_b, go by position because keywords are slow here.
    lu, order, _ = dgetrf(block.T, True)
    pivots = np.abs(lu.diagonal())
    if not pivots[pivots.argmin()] > _PIVOT_RATIO * pivots[pivots.argmax()]:
        return None
    return dgetrs(lu, order, rhs, 1, True)[0]
