"""The interior-point baseline, with scaling and an active-set finish.

Its iterates stay strictly positive, which suits problems whose x and F differ in size by many
powers of ten on a singular block: there the smoothed path has too many kinks.
"""

from collections.abc import Iterator
from copy import copy
from itertools import islice

from ncp.methods.interior_point import InteriorPoint
from ncp.model import Model, Point
from ncp.stages.active_set import finish

_STEPS = 100
_FINISH_BELOW = 1e-6


def interior(scaled: Model) -> Iterator[Point]:
    guess = None
    if scaled.linear:
        scaled = copy(scaled)
        scaled.x0 = scaled.box.origin()
    for point in islice(InteriorPoint().iterate(scaled), _STEPS):
        if not point.merit < float("inf"):
            return
        yield scaled.report(point._replace(stage="interior"))
        if point.merit < _FINISH_BELOW:
            guess = yield from finish(scaled, point.x, point.F, guess)
