"""`auto` on an LCP: the cheap attempt, then the sure ones, then restarts."""

from collections.abc import Iterator
from itertools import chain

from ncp.methods.smoothing import smooth
from ncp.model import Iterates, Model, Point
from ncp.result import Status
from ncp.rounding import at_rounding_level
from ncp.scaling import equilibrate
from ncp.stages import pivoting
from ncp.stages.active_set import active_set
from ncp.stages.crash import crash
from ncp.stages.exchange import exchange
from ncp.stages.feasibility import until_infeasible
from ncp.stages.interior import interior
from ncp.stages.last_digits import last_digits
from ncp.stages.proximal import proximal
from ncp.stages.starts import defined_start, scattered_starts
from ncp.theta import EXPONENTIAL, RATIONAL

_SMALL = 75  # up to this size a factorisation costs less than the steps that would save it
_LARGE = 1000  # up to this size it is worth looking for a solution with less rounding error,
_TRIES_AT_ROUNDING = 5  # with so many restarts


def solve_linear(model: Model) -> Iterates:
    start = guess = defined_start(model)
    yield start
    n = start.x.size

    if settled := (yield from exchange(model, start)):
        guess = settled
    elif n > _SMALL:
        guess = yield from crash(model, start)
    yield from active_set(model, guess.x, guess.F, patience=3)
    if at_rounding_level(model):
        if n > _LARGE:
            return Status.ROUNDING
        yield from last_digits(model)

    sure = chain(interior(model, start), smooth(model, RATIONAL, start.x))
    if (yield from until_infeasible(model, sure)):
        return Status.INFEASIBLE

    spare = _TRIES_AT_ROUNDING if n <= _LARGE else 0
    for restart in _linear_restarts(model, start):
        if (spare := spare - at_rounding_level(model)) < 0:
            yield from last_digits(model)
            return Status.ROUNDING
        yield from restart
    return Status.STALLED


def _linear_restarts(model: Model, start: Point) -> Iterator[Iterator[Point]]:
    scaled = equilibrate(model, start.x, start.F)
    yield pivoting.lemke(scaled)
    yield from _other_paths(model, start)
    yield pivoting.lemke_howson(scaled)
    yield proximal(model, RATIONAL, start)
    for x in scattered_starts(model, start.x, rounds=4 if start.x.size <= _SMALL else 1):
        yield active_set(model, x, model.F(x), patience=5)


def _other_paths(model: Model, start: Point) -> Iterator[Iterator[Point]]:
    yield smooth(model, RATIONAL, start.x, geometric=True, radius=100.0)
    yield smooth(model, EXPONENTIAL, start.x, radius=1.0, reach=4.0)
    yield smooth(model, RATIONAL, start.x, radius=1e4, reach=4.0)
