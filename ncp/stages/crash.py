"""A first guess of the active set, from projected steps that need no factorisation.

x ← P(y - F(y)/(L D)), with D the diagonal of M, L the spectral radius of D⁻¹M, and Nesterov's
momentum in y. That converges if M is positive definite and not far from symmetric. Elsewhere the
residual gives it away within one round of steps, and the round is discarded.
"""

import math
from collections.abc import Generator

import numpy as np

from ncp.methods.base import norm
from ncp.model import Model, Point

_ROUNDS = 12


def crash(model: Model, start: Point) -> Generator[Point, None, Point]:
    """Yield a point after each round, and return the last."""
    box, x, F, last = model.box, start.x, start.F, start
    J = model.jacobian(x, F).rough()
    diagonal = J.diagonal()
    if not diagonal.min() > 0:
        return last
    lengths = 1 / (J.spectral_bound(diagonal) * diagonal.astype(float))
    offset, steps = lengths * (F - J @ x), J.steps_per_round()
    free, least = box.interior(x - lengths * F), norm(box.natural(x, lengths * F))
    y, age = x, 0
    for _ in range(_ROUNDS):
        for _ in range(steps):
            target = y - offset
            target -= lengths * (J @ y)
            before, x = x, box.project(target)
            age += 1
            y = x - before
            y *= age / (age + 3)
            y += x
        model.work.nfev += steps
        F = model.F(x)
        merit = norm(box.natural(x, lengths * F))
        if not merit < (2 * least if math.isfinite(least) else least):
            break
        least, last = min(least, merit), Point(x, F, merit, stage="crash")
        yield last
        guess, free = free, box.interior(target)
        if np.count_nonzero(guess != free) <= J.settled():
            break
    return last
