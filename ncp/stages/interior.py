"""The interior-point baseline, with scaling, regularisation and an active-set finish.

On a monotone problem it takes fewer factorisations than the smoothed path, above all where the
solution is degenerate. Its barrier also keeps away from poles of F on the bounds.
"""

import math
from collections.abc import Iterator
from itertools import islice

from ncp.checks import Array
from ncp.linalg import Matrix
from ncp.methods.interior_point import iterate_from
from ncp.model import Model, Point
from ncp.scaling import equilibrate
from ncp.stages.active_set import finish

_STEPS = 80
_FINISH_BELOW = 1e-9
_TIKHONOV = 1e-13


def interior(model: Model, start: Point) -> Iterator[Point]:
    scaled, guess = equilibrate(model, start.x, start.F), None
    if model.linear:
        points = iterate_from(_Regularised(scaled), scaled.box.origin())
    else:
        points = iterate_from(scaled, scaled.x0)
    for point in islice(points, _STEPS):
        if not math.isfinite(point.merit):
            return
        F = scaled.F(point.x) if model.linear else point.F
        yield scaled.report(point._replace(F=F, stage="interior"))
        if point.merit < _FINISH_BELOW:
            guess = yield from finish(scaled, point.x, F, guess)


class _Regularised(Model):
    """M + ρ I. Without ρ the iterates drift to infinity where no point is strictly feasible."""

    def __init__(self, base: Model) -> None:
        self.base, self.box, self.x0, self.work = base, base.box, base.x0, base.work
        self.linear = True
        self._M = base.jacobian(base.x0, base.F(base.x0)).shifted(_TIKHONOV)

    def F(self, x: Array) -> Array:
        return self.base.F(x) + _TIKHONOV * x

    def jacobian(self, x: Array, F: Array) -> Matrix:
        return self._M
