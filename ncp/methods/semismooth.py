"""Semismooth Newton methods: Newton-min and Fischer-Burmeister.

Both solve Φ(x) = 0, with Φ_i = φ(x_i, F_i(x)) for an NCP function φ, and both are globalised as De
Luca, Facchinei and Kanzow did: a non-monotone Armijo search on ‖Φ‖²/2, with a fall-back where the
Newton direction does not exist or does not descend.
"""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ncp.checks import Array
from ncp.linalg import SingularError
from ncp.methods.base import Method, armijo, norm
from ncp.model import Iterates, Model, Point
from ncp.result import Status

_MEMORY = 10  # merits that the search looks back on, as in Grippo, Lampariello and Lucidi
_PATIENCE = 50  # iterations without a new least merit before it counts as a stall


class _State(NamedTuple):
    x: Array
    F: Array
    phi: Array
    a: Array
    b: Array
    merit: float


class _Semismooth(Method):
    @staticmethod
    @abstractmethod
    def phi(s: Array, t: Array) -> tuple[Array, Array, Array]:
        """φ(s, t), and an element of its generalised gradient."""

    def iterate(self, model: Model) -> Iterates:
        state, step = self._state(model, model.box.project(model.x0)), math.nan
        recent: deque[float] = deque(maxlen=_MEMORY)
        least, idle = math.inf, 0
        while idle < _PATIENCE:
            yield Point(state.x, state.F, state.merit, step=step)
            recent.append(state.merit)
            least, idle = (state.merit, 0) if state.merit < least else (least, idle + 1)
            for d, slope in self._directions(model, state):
                if found := armijo(partial(self._moved, model, state, d), max(recent), slope):
                    step, state = found
                    break
            else:
                break
        return Status.STALLED

    def _state(self, model: Model, x: Array) -> _State:
        F = model.F(x)
        phi, a, b = model.box.equation(self.phi, x, F)
        return _State(x, F, phi, a, b, norm(phi) if np.isfinite(F).all() else math.nan)

    def _moved(self, model: Model, at: _State, d: Array, step: float) -> _State:
        state = self._state(model, at.x + step * d)
        if math.isnan(state.merit):  # F is often defined on the box alone
            return self._state(model, model.box.project(state.x))
        return state

    def _directions(self, model: Model, at: _State) -> Iterator[tuple[Array, float]]:
        """Newton's direction, then a regularised one, then steepest descent; each with its slope."""
        J = model.jacobian(at.x, at.F)
        for shift in (0.0, min(at.merit, 1e-2)):
            try:
                d = model.factor(J, at.a + shift * at.b, at.b)(-at.phi)
            except SingularError:
                continue
            slope = -at.merit * at.merit - shift * (at.phi @ (at.b * d))
            if slope < 0 and np.isfinite(d).all():
                yield d, slope
        gradient = at.a * at.phi + (at.b * at.phi) @ J.array
        image = at.a * gradient + at.b * (J @ gradient)
        length = (gradient @ gradient) / (image @ image)  # the Cauchy step
        if 0 < length < math.inf:
            yield -length * gradient, -length * (gradient @ gradient)


@dataclass(frozen=True)
class NewtonMin(_Semismooth):
    """φ = min. A full step is a step of the primal-dual active-set method."""

    @staticmethod
    def phi(s: Array, t: Array) -> tuple[Array, Array, Array]:
        a = (s <= t).astype(float)
        return np.minimum(s, t), a, 1 - a


@dataclass(frozen=True)
class FischerBurmeister(_Semismooth):
    """φ = s + t - √(s² + t²)."""

    @staticmethod
    def phi(s: Array, t: Array) -> tuple[Array, Array, Array]:
        root, total = np.hypot(s, t), s + t
        # The quotient is the same φ, without the cancellation where s + t > 0.
        value = np.where(total > 0, 2 * s * (t / (total + root)), total - root)
        if not root.all():  # at the kink, take the limit along s = t
            kink = root == 0
            s, t, root = s + kink, t + kink, root + math.sqrt(2) * kink
        return value, 1 - s / root, 1 - t / root
