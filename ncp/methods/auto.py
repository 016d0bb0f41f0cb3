"""The default: the cheap attempt, then the sure one, then restarts. All of it is deterministic."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from ncp.methods.base import Method
from ncp.methods.smoothing import smooth
from ncp.model import Iterates, Model, Point
from ncp.result import Status
from ncp.rounding import at_rounding_level
from ncp.scaling import equilibrate
from ncp.stages import pivoting
from ncp.stages.active_set import active_set
from ncp.stages.crash import crash
from ncp.stages.feasibility import is_infeasible
from ncp.stages.starts import defined_start, scattered_starts
from ncp.standard_form import StandardForm
from ncp.theta import EXPONENTIAL, RATIONAL

_TRIES_AT_ROUNDING = 3  # another attempt may end at a solution with smaller terms
_LABELS = 20  # starts of Lemke and Howson's path. Their lengths vary widely


@dataclass(frozen=True)
class Auto(Method):
    max_iter: ClassVar[int] = 10_000

    def iterate(self, model: Model) -> Iterates:
        start = guess = defined_start(model)
        yield start
        if model.linear:
            guess = yield from crash(model, model.jacobian(start.x, start.F).rough(), *start[:2])
        yield from active_set(model, guess.x, guess.F, patience=3, scaled=False)
        yield from smooth(model, RATIONAL, start.x)
        if model.linear and is_infeasible(equilibrate(model, start.x, start.F)):
            return Status.INFEASIBLE
        tries = 0
        for restart in _restarts(model, start):
            best = model.work.best
            if (
                at_rounding_level(model, best.x, best.F)
                and (tries := tries + 1) > _TRIES_AT_ROUNDING
            ):
                return Status.ROUNDING
            yield from restart
        return Status.STALLED


def _restarts(model: Model, start: Point) -> Iterator[Iterator[Point]]:
    pivots = model.linear and start.x.size <= pivoting.LARGEST
    if pivots:
        scaled = equilibrate(model, start.x, start.F)
        form = StandardForm(scaled)
        yield pivoting.pivot(scaled, form, None, length=20)
    yield smooth(model, RATIONAL, start.x, geometric=True, widen=100.0)
    yield smooth(model, EXPONENTIAL, start.x, widen=1.0)
    yield smooth(model, RATIONAL, start.x, widen=1e4)
    if pivots:
        for length in (10, 200):
            for label in range(0, form.q.size, 1 + form.q.size // _LABELS):
                yield pivoting.pivot(scaled, form, label, length)
    for x in scattered_starts(model, start.x):
        yield active_set(model, x, model.F(x), patience=5, scaled=False)
        if not model.linear:
            yield smooth(model, RATIONAL, x)
