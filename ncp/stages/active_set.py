"""Newton's method on a guess of which variables lie at a bound.

The guessed variables go to their bounds, and F = 0 is solved for the others. With the right guess
that solves a linear problem, and converges quadratically on a nonlinear one. There is no line
search: the attempt is given up once neither the residual nor the guess improves.
"""

import math
from collections.abc import Iterator

import numpy as np

from ncp.checks import Array, Indices
from ncp.linalg import Matrix, SingularError, Solve
from ncp.model import Model, Point

_SHIFT = 1e-10  # relative to the diagonal, since the free block is often singular
_MOST_GUESSES = 50


def active_set(model: Model, x: Array, F: Array, *, patience: int, scaled: bool) -> Iterator[Point]:
    box, J = model.box, model.jacobian(x, F)
    weights = np.ones(J.n) if scaled else J.row_sizes()
    rough, shift = J.rough() if model.linear else J, _SHIFT
    free, least, fewest, idle = np.zeros(J.n, bool), math.inf, math.inf, 0
    for count in range(_MOST_GUESSES):
        if count and not model.linear:
            rough = J = model.jacobian(x, F)
            weights = weights if scaled else J.row_sizes()
        target = x - F / weights
        before, free = free, box.interior(target)
        changes = np.count_nonzero(free != before)
        if count and not changes and model.linear:
            shift *= 1e-3  # the guess stands, so it is the shift that held the refinement back
        keep = free.nonzero()[0]
        start = np.where(free, x, box.project(target))
        at_start = model.F(start) if model.linear else F + J @ (start - x)
        try:
            solve = _factor(model, rough, keep, shift * weights[keep])
        except SingularError:
            if rough is J:
                return
            rough = J
            continue
        error, origin = np.abs(at_start[keep] / weights[keep]).max(initial=0.0), x
        while True:
            new = start.copy()
            new[keep] -= solve(at_start[keep])
            step = 1.0
            if not model.linear:
                new = box.project(new)
            at_new = model.F(new)
            while not np.isfinite(at_new).all():
                if (step := step / 2) < 0.01:
                    return
                new = (origin + new) / 2
                at_new = model.F(new)
            ratio = at_new / weights
            previous, error = error, np.abs(ratio[keep]).max(initial=0.0)
            if rough is not J and not error <= 0.01 * previous:
                rough = J
                if not error < previous:
                    break
            origin = start = x = new
            at_start = F = at_new
            yield model.report(Point(x, F, step=step, stage="active set"))
            total = np.abs(box.natural(x, ratio)).max()
            if total > 2 * error or not error < (0.5 if model.linear else 0.02) * previous:
                break
        total = np.abs(box.natural(x, F / weights if model.linear or scaled else F)).max()
        idle = 0 if total < 0.9 * least or 0 < changes < fewest else idle + 1
        least, fewest = min(least, total), min(fewest, changes or math.inf)
        if idle >= patience:
            return


def _factor(model: Model, J: Matrix, keep: Indices, shift: Array) -> Solve:
    if not keep.size:
        return lambda rhs: rhs
    model.work.nfact += 1
    return J.factor_block(keep if keep.size < J.n else None, shift)
