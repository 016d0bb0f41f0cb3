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
from ncp.stages.interior import interior
from ncp.stages.proximal import proximal
from ncp.stages.starts import defined_start, scattered_starts
from ncp.standard_form import StandardForm
from ncp.theta import EXPONENTIAL, RATIONAL

_TRIES_AT_ROUNDING = 5  # another attempt may end at a solution with smaller terms
_LABELS = 20  # starts of Lemke and Howson's paths, whose lengths vary widely


@dataclass(frozen=True)
class Auto(Method):
    max_iter: ClassVar[int] = 10_000

    def iterate(self, model: Model) -> Iterates:
        start = guess = defined_start(model)
        yield start
        if model.linear:
            guess = yield from crash(model, start)
        yield from active_set(model, guess.x, guess.F, patience=3)

        yield from smooth(model, RATIONAL, start.x)
        if is_infeasible(model):
            return Status.INFEASIBLE

        tries = 0
        for restart in _restarts(model, start):
            tries += at_rounding_level(model, model.work.best.x, model.work.best.F)
            if tries > _TRIES_AT_ROUNDING:
                return Status.ROUNDING
            yield from restart
        return Status.STALLED


def _restarts(model: Model, start: Point) -> Iterator[Iterator[Point]]:
    scaled = equilibrate(model, start.x, start.F)
    form = StandardForm(scaled) if model.linear and start.x.size <= pivoting.LARGEST else None
    if form:
        yield pivoting.pivot(scaled, form, None, length=20)
    if not model.linear:
        yield proximal(model, RATIONAL, model.work.best.x, model.work.best.F)
    yield interior(scaled)
    yield smooth(model, RATIONAL, start.x, geometric=True, radius=100.0, reach=1e5)
    yield smooth(model, EXPONENTIAL, start.x, radius=1.0, reach=4.0)
    yield smooth(model, RATIONAL, start.x, radius=1e4, reach=4.0)
    if form:
        for length in (10, 200):
            for label in range(0, form.q.size, 1 + form.q.size // _LABELS):
                yield pivoting.pivot(scaled, form, label, length)
    yield proximal(model, RATIONAL, start.x, start.F)
    for x in scattered_starts(model, start.x):
        yield active_set(model, x, model.F(x), patience=5)
        if not model.linear:
            yield smooth(model, RATIONAL, x)
