"""The interior-point baseline, with scaling and an active-set finish.

Its iterates stay strictly positive, which suits problems whose x and F differ in size by many
powers of ten on a singular block: there the smoothed path has too many kinks.
"""

import math
from collections.abc import Iterator
from itertools import islice

from ncp.methods.interior_point import iterate_from
from ncp.model import Model, Point
from ncp.stages.active_set import finish

_STEPS = 100
_FINISH_BELOW = 1e-6


def interior(scaled: Model) -> Iterator[Point]:
    guess = None
    start = scaled.box.origin() if scaled.linear else scaled.x0
    for point in islice(iterate_from(scaled, start), _STEPS):
        if not math.isfinite(point.merit):
            return
        yield scaled.report(point._replace(stage="interior"))
        if point.merit < _FINISH_BELOW:
            guess = yield from finish(scaled, point.x, point.F, guess)
