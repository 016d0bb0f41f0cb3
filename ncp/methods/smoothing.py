"""The robust method on the paper's G_r: scale the problem, then follow the path of `stages.path`."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from ncp.checks import Array
from ncp.methods.base import Method
from ncp.model import Iterates, Model, Point
from ncp.result import Status
from ncp.scaling import equilibrate
from ncp.stages.feasibility import is_infeasible
from ncp.stages.path import Path
from ncp.stages.starts import defined_start
from ncp.theta import Family, family


@dataclass(frozen=True)
class Smoothing(Method):
    theta: str | Family = "rational"

    def __post_init__(self) -> None:
        family(self.theta)

    def iterate(self, model: Model) -> Iterates:
        start = defined_start(model)
        yield start
        yield from smooth(model, family(self.theta), start.x)
        if model.linear and is_infeasible(equilibrate(model, start.x, start.F)):
            return Status.INFEASIBLE
        yield from smooth(model, family(self.theta), start.x, geometric=True, widen=100.0)
        return Status.STALLED


def smooth(
    model: Model, theta: Family, x: Array, *, geometric: bool = False, widen: float = 0.0
) -> Generator[Point, None, None]:
    """One attempt from x.

    r starts at the scaled residual, or at `widen` if that is more. A large r makes the proximal
    term dominate, which carries the path over local minima of the merit function.
    """
    # The Jacobian of a nonlinear F changes on the way, so its scaling is renewed after a stall.
    for _ in range(1 if model.linear else 3):
        F = model.F(x)
        if not np.isfinite(F).all():
            return
        scaled = equilibrate(model, x, F, geometric=geometric)
        y, at_y = scaled.x0, scaled.rows * F
        if model.linear and (widen or not scaled.box.residual(y, at_y) < 0.1):
            y = scaled.box.default_start()
            at_y = scaled.F(y)
        r = max(scaled.box.residual(y, at_y), widen)
        y = yield from Path(scaled, theta, scaled.box.origin()).follow(y, at_y, r)
        x, widen = scaled.columns * y, 0.0
