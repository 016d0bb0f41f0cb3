"""The default method. Its policies are deterministic."""

from dataclasses import dataclass
from typing import ClassVar

from ncp.methods.base import Method
from ncp.model import Iterates, Model
from ncp.policies.linear import solve_linear
from ncp.policies.nonlinear import solve_nonlinear


@dataclass(frozen=True)
class Auto(Method):
    max_iter: ClassVar[int] = 10_000
    ends_in_box: ClassVar[bool] = True

    def iterate(self, model: Model) -> Iterates:
        return solve_linear(model) if model.linear else solve_nonlinear(model)
