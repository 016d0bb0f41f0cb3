"""Follow the zeros of the paper's smoothed minimum as r falls to zero.

The equation is Φ_r(x) = G_r(x, F(x) + r (x - c)) = 0, on a scaled problem. The proximal term
r (x - c) makes the Jacobian of a P0 problem regular. It also keeps the path bounded where there is
no strictly feasible point, as when an equation is written as two inequalities.

Newton's method runs at a fixed r until max |Φ_r| < 2 r, and only then is r lowered.
"""

import math
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ncp.checks import Array
from ncp.linalg import SingularError
from ncp.methods.base import armijo, norm
from ncp.model import Model, Point
from ncp.stages.active_set import active_set
from ncp.theta import Family

_NEAR = 2.0  # in units of r; a step may go twice as far from the path whatever its merit
_REDUCTION = 5.0
_FINISH_BELOW = 1e-3
_SMALLEST_R = 1e-18
_SHIFTS = (1e-12, 1e-5, 1e-2)  # on the Jacobian's diagonal; the next is tried if a search fails
_MEMORY = 5
_PATIENCE = 40  # steps at one r, after which it is lowered regardless
_LAPSES = 2  # how often that may happen


class _State(NamedTuple):
    x: Array
    F: Array
    r: float
    phi: Array
    a: Array
    b: Array
    merit: float
    distance: float  # max |Φ_r| / r


@dataclass(frozen=True)
class Path:
    model: Model
    theta: Family
    centre: Array

    def follow(self, x: Array, F: Array, r: float) -> Generator[Point, None, Array]:
        """Yield the iterates from x, and return the last."""
        model, at = self.model, self._state(x, F, max(r, _SMALLEST_R))
        guess = None
        for lapses in range(_LAPSES + 1):
            while True:
                if lapses or at.distance < _NEAR:
                    at, lapses = self._lowered(at), 0
                if at.r < _SMALLEST_R:
                    return at.x
                if at.r < _FINISH_BELOW:
                    before, guess = guess, model.box.interior(at.x - at.F)
                    if before is None or np.count_nonzero(guess != before) <= 1 + guess.size / 500:
                        yield from active_set(model, at.x, at.F, patience=1, scaled=True)
                at = yield from self._approach(at)
                if not at.distance < _NEAR:
                    break
        return at.x

    def _lowered(self, at: _State) -> _State:
        while True:
            at = self._state(at.x, at.F, at.r / _REDUCTION)
            if not at.distance < _NEAR or at.r < _SMALLEST_R:
                return at

    def _approach(self, at: _State) -> Generator[Point, None, _State]:
        """Newton's method at a fixed r, until the path is near or patience runs out."""
        recent: deque[float] = deque(maxlen=_MEMORY)
        for _ in range(_PATIENCE):
            recent.append(at.merit)
            if (found := self._step(at, max(recent))) is None:
                break
            step, at = found
            yield self.model.report(Point(at.x, at.F, at.merit, at.r, step, "path"))
            if at.distance < _NEAR:
                break
        return at

    def _step(self, at: _State, reference: float) -> tuple[float, _State] | None:
        J = self.model.jacobian(at.x, at.F)
        for shift in _SHIFTS:
            try:
                d = self.model.factor(J, at.a + (at.r + shift) * at.b, at.b)(-at.phi)
            except SingularError:
                continue
            trial, slope = partial(self._moved, at, d), -at.merit * at.merit
            found = armijo(
                trial, reference, slope, smallest=1e-8, also=lambda s: s.distance < 2 * _NEAR
            )
            if found:
                return found
        return None

    def _moved(self, at: _State, d: Array, step: float) -> _State:
        x, box = at.x + step * d, self.model.box
        F = self.model.F(x)
        if not np.isfinite(F).all():  # F is often defined inside the box alone
            edge = box.project(x)
            x = np.where(x == edge, x, edge + (box.project(at.x) - edge) / 100)
            F = self.model.F(x)
        return self._state(x, F, at.r)

    def _state(self, x: Array, F: Array, r: float) -> _State:
        perturbed = F + r * (x - self.centre)
        phi, a, b = self.model.box.equation(
            lambda s, t: self.theta.smooth(s, t, r)[:3], x, perturbed
        )
        merit = norm(phi) if np.isfinite(F).all() else math.nan
        return _State(x, F, r, phi, a, b, merit, np.abs(phi).max() / r)
