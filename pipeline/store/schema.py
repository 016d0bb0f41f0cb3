"""What a study holds: its dimensions, its statuses and the variables of one cell."""

from collections.abc import Mapping
from enum import IntEnum
from math import nan
from pathlib import Path
from typing import NamedTuple

import numpy as np

Label = str | int | float | bool | None
Entry = tuple[Mapping[str, Label], str]
"""An instance or a solver: its labels, and the JSON text from which it can be rebuilt."""

DIMS = ("instance", "solver")

CORE_LABELS: dict[str, dict[str, Label]] = {
    "instance": {"problem": "", "n": -1, "seed": -1},
    "solver": {"method": "", "theta": "", "epsilon": nan},
}
"""The labels that every study has, each with the value that stands for "none"."""

NUMBERS = {
    "time": "wall time in the solver",
    "cpu_time": "processor time in the solver",
    "iterations": "iterations",
    "f_evals": "evaluations of F",
    "jac_evals": "evaluations of the Jacobian",
    "factorizations": "matrix factorisations",
    "residual": "max norm of the natural residual",
    "opt": "the paper's measure of optimality",
    "feas": "the paper's measure of feasibility",
    "r": "final smoothing parameter",
}
COUNTS = ("iterations", "f_evals", "jac_evals", "factorizations")
HISTORY = ("residual", "merit", "r", "step")


class StoreError(ValueError):
    """A store is missing, foreign, damaged, too new, in use, or cannot take what it is given."""


class DamageError(StoreError):
    """A file of a store is missing or does not hold what was written to it."""

    def __init__(self, root: Path, part: str, fault: str) -> None:
        super().__init__(root, part, fault)

    def __str__(self) -> str:
        root, part, fault = self.args
        return (
            f"The store {root} is damaged: {part} {fault}. Copy it again if it is a copy; "
            "otherwise pipeline.repair(path) saves what can be saved."
        )


class CellStatus(IntEnum):
    """How a solve ended. The codes are part of the format: new ones go at the end."""

    PENDING = 0
    SOLVED = 1
    ERROR = 2
    CRASHED = 3
    TIMEOUT = 4
    MAX_ITER = 5
    STALLED = 6
    SINGULAR = 7
    DIVERGED = 8
    UNDEFINED = 9
    ROUNDING = 10
    INFEASIBLE = 11
    STOPPED = 12
    WRONG = 13


class Cell(NamedTuple):
    """One finished solve. A tuple, since a sweep makes and pickles millions.

    `row` and `column` are positions in the store. A negative count means unknown, as NaN does.
    `history` has a row for each iterate and the columns of `HISTORY`.
    """

    row: int
    column: int
    status: int
    time: float = nan
    cpu_time: float = nan
    iterations: float = nan
    f_evals: float = nan
    jac_evals: float = nan
    factorizations: float = nan
    residual: float = nan
    opt: float = nan
    feas: float = nan
    r: float = nan
    message: str = ""
    x: np.ndarray | None = None
    history: np.ndarray | None = None
