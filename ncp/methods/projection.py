"""The projection method of the paper's appendix: x ← max(0, x - F(x)/λ)."""

from dataclasses import dataclass

from ncp import checks
from ncp.methods.base import Method, norm
from ncp.model import Iterates, Model, Point
from ncp.result import Status


@dataclass(frozen=True)
class Projection(Method):
    """`lam` is λ. The paper tries 0.1, 1, 10, 20, 50 and 100, and reports the best."""

    lam: float = 10.0

    def __post_init__(self) -> None:
        checks.number("lam", self.lam)

    def iterate(self, model: Model) -> Iterates:
        x = model.box.project(model.x0)
        while True:
            F = model.F(x)
            following = model.box.project(x - F / self.lam)
            move = norm(following - x)
            yield Point(x, F, move)
            if move == 0:
                return Status.STALLED
            x = following
