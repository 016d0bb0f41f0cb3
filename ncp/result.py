"""What a solve reports."""

import math
from dataclasses import dataclass, field
from enum import Enum

from ncp.checks import Array


class Status(Enum):
    """Why a solve ended."""

    SOLVED = "solved"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    SINGULAR = "singular"
    DIVERGED = "diverged"
    UNDEFINED = "undefined"
    ROUNDING = "rounding"
    INFEASIBLE = "infeasible"
    STOPPED = "stopped"


ADVICE = {
    Status.SOLVED: "Solved.",
    Status.MAX_ITER: "Out of iterations. Raise max_iter, or go on with x as the start.",
    Status.TIME_LIMIT: "Out of time. Raise time_limit, or go on with x as the start.",
    Status.STALLED: (
        "Stalled: no step makes progress. Try another start, and ncp.check_jacobian if you gave a"
        " Jacobian. The problem may have no solution."
    ),
    Status.SINGULAR: "The Newton system is singular. Try another start.",
    Status.DIVERGED: "The iterates overflowed or left the domain of F. Try another start.",
    Status.UNDEFINED: (
        "F is undefined (NaN or infinite) at the start. Give an x0, or bounds, where it is finite."
    ),
    Status.ROUNDING: (
        "Solved to rounding level, but above tol. Raise tol, or scale F and x to be nearer to 1."
    ),
    Status.INFEASIBLE: (
        "Infeasible: a linear program proves that no x within the bounds gives M x + q the signs"
        " that a solution needs. Check M, q and the bounds."
    ),
    Status.STOPPED: "Stopped by the callback.",
}


@dataclass(frozen=True, eq=False)
class Iteration:
    """What a callback sees. It prints as one line, so `callback=print` shows the progress.

    `merit` is the 2-norm of the method's own equation (the paper's ‖H‖), `r` its smoothing
    parameter and `step` its step length. Each is NaN where the method has none.
    """

    k: int
    x: Array
    residual: float
    merit: float
    r: float
    step: float
    stage: str

    def __str__(self) -> str:
        columns = {"residual": self.residual, "merit": self.merit, "r": self.r, "step": self.step}
        text = "  ".join(
            f"{name} {'-' if math.isnan(value) else format(value, '.2e'):>8}"
            for name, value in columns.items()
        )
        return f"{self.k:5d}  {text}  {self.stage}".rstrip()


@dataclass(frozen=True, eq=False)
class History:
    """The numbers of each `Iteration`, as arrays. Entry 0 is the start."""

    residual: Array
    merit: Array
    r: Array
    step: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of a solve. On failure, `x` is the point of least residual that was seen.

    `nit`, `nfev`, `njev` and `nfact` count iterations, values of F, Jacobians and factorisations
    over all stages and restarts; -1 means unknown. `r` is the smoothing parameter at `x`.
    """

    x: Array
    status: Status
    message: str = ""
    residual: float = math.nan
    nit: int = -1
    nfev: int = -1
    njev: int = -1
    nfact: int = -1
    r: float = math.nan
    history: History | None = field(default=None, repr=False)

    @property
    def success(self) -> bool:
        return self.status is Status.SOLVED
