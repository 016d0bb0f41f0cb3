"""The robust method on the paper's G_r: scale the problem, then follow the path."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ncp.checks import Array
from ncp.methods.base import Method
from ncp.model import Iterates, Model, Point
from ncp.result import Status
from ncp.scaling import equilibrate
from ncp.stages.feasibility import is_infeasible
from ncp.stages.path import Path
from ncp.stages.proximal import proximal
from ncp.stages.starts import defined_start
from ncp.theta import Family, family

_WARM = 0.1  # a linear problem's start is used if its scaled residual is below this
_RESCALINGS = 3


@dataclass(frozen=True)
class Smoothing(Method):
    theta: str | Family = "rational"

    def __post_init__(self) -> None:
        family(self.theta)

    def iterate(self, model: Model) -> Iterates:
        theta, start = family(self.theta), defined_start(model)
        yield start
        yield from smooth(model, theta, start.x)
        if is_infeasible(model):
            return Status.INFEASIBLE
        if not model.linear:
            yield from proximal(model, theta, model.work.best.x, model.work.best.F)
        yield from smooth(model, theta, start.x, geometric=True, radius=100.0, reach=1e5)
        return Status.STALLED


def smooth(
    model: Model,
    theta: Family,
    x: Array,
    *,
    geometric: bool = False,
    radius: float = 0.0,
    reach: float = Path.reach,
) -> Iterator[Point]:
    """One attempt from x. r starts at the scaled residual, or at `radius` if that is more."""
    # The Jacobian of a nonlinear F changes on the way. A pass that gains is followed by another.
    previous = np.inf
    for _ in range(1 if model.linear else _RESCALINGS):
        F = model.F(x)
        if not (residual := model.box.residual(x, F)) < previous / 10:
            return
        scaled, previous = equilibrate(model, x, F, geometric=geometric), residual
        y, at_y = scaled.x0, scaled.rows * F
        if model.linear and (radius or not scaled.box.residual(y, at_y) < _WARM):
            y = scaled.box.default_start()
            at_y = scaled.F(y)
        path = Path(scaled, theta, scaled.box.origin(), reach=reach)
        y = yield from path.follow(y, at_y, max(scaled.box.residual(y, at_y), radius))
        x, radius = scaled.columns * y, 0.0
