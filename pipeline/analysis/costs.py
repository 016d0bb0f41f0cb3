"""The one rule of success, and the table of costs from which every statistic is computed.

A cell is a success if `solved` is true, and nothing else decides that. So two statistics cannot
disagree on who failed, and `tighten` changes all of them at once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ncp.suggest import unknown
from pipeline.analysis.labels import as_grid, solver_names
from pipeline.analysis.style import style_slots
from pipeline.store import CellStatus
from pipeline.store.schema import DIMS

Cost = str | xr.DataArray


@dataclass(frozen=True)
class Measure:
    """How a stored variable serves as a cost."""

    title: str
    unit: str
    floor: float
    shift: float


# A floor is the resolution of the measure. A shift is small beside a typical value: the customary
# 10 s would flatten solves that take milliseconds.
MEASURES = {
    "time": Measure("time", "s", floor=1e-6, shift=1e-3),
    "cpu_time": Measure("CPU time", "s", floor=1e-6, shift=1e-3),
    "iterations": Measure("iterations", "", floor=1, shift=1),
    "f_evals": Measure("evaluations of F", "", floor=1, shift=1),
    "jac_evals": Measure("Jacobian evaluations", "", floor=1, shift=1),
    "factorizations": Measure("factorisations", "", floor=1, shift=1),
    "residual": Measure("residual", "", floor=1e-16, shift=0),
    "opt": Measure("Opt.", "", floor=1e-16, shift=0),
    "feas": Measure("Feas.", "", floor=1e-16, shift=0),
}


def measure_of(cost: str) -> Measure:
    """The measure of a stored cost. A user's own has no floor and no shift."""
    return MEASURES.get(cost, Measure(cost, "", floor=0, shift=0))


class NothingToCompare(ValueError):
    """The selection holds no instance that all of its solvers have run."""


def tighten(results: xr.Dataset, *, tol: float | None = None, **limits: float) -> xr.Dataset:
    """Count as solved only what also has ``residual <= tol`` and meets the further limits.

    A limit names a variable, as in ``tighten(results, tol=1e-12, time=0.5, opt=1e-8)``. Cells that
    miss one, or lack its value, fail with the cause ``tightened``.
    """
    settings = dict(results.attrs.get("settings", {}))
    if tol is not None:
        if tol > settings.get("tol", math.inf):
            raise ValueError(
                f"tol={tol:g} is looser than the tol={settings['tol']:g} of these results; "
                "the rule of success can only be tightened"
            )
        settings["tol"] = tol
        limits = {**limits, "residual": tol}
    solved = results["solved"] == 1
    for name, limit in limits.items():
        if not limit >= 0:
            raise ValueError(f"the limit on {name} must be zero or more, not {limit}")
        solved = solved & (_variable(results, name) <= limit)
    rule = dict(results.attrs.get("tightened", {}))
    rule |= {name: min(limit, rule.get(name, limit)) for name, limit in limits.items()}
    return results.assign(solved=solved).assign_attrs(settings=settings, tightened=rule)


@dataclass(frozen=True)
class CostTable:
    """The Dolan-Moré table of a selection, with instances as rows and solvers as columns.

    `costs` is infinite for a failure, and NaN for a success whose cost is unknown. It is as
    measured: the floor applies only where a ratio or a logarithm is taken.
    """

    cost: str
    floor: float
    names: list[str]
    slots: np.ndarray
    rows: np.ndarray  # the positions, in the selection, of the instances that count
    left_out: int
    status: np.ndarray
    solved: np.ndarray
    costs: np.ndarray

    @cached_property
    def ratios(self) -> np.ndarray:
        """Each cost over the least of its row; infinite for all where no solver succeeded."""
        floored = np.maximum(self.costs, self.floor)
        best = np.fmin.reduce(floored, axis=1, keepdims=True)
        return floored / np.where(np.isfinite(best), best, 1.0)

    @property
    def unmeasured(self) -> np.ndarray:
        """For each solver, the number of successes whose cost is unknown."""
        return np.isnan(self.costs).sum(axis=0)

    @property
    def silent(self) -> np.ndarray:
        """Which solvers succeed but never report this cost."""
        return (self.unmeasured > 0) & ~np.isfinite(self.costs).any(axis=0)

    def ranking(self) -> list[int]:
        """Columns by wins, then by successes, then by name, so that their order has no say."""
        wins, solved = (self.ratios <= 1).sum(axis=0), self.solved.sum(axis=0)
        return sorted(range(len(self.names)), key=lambda j: (-wins[j], -solved[j], self.names[j]))

    def columns(self, kept: Sequence[int]) -> "CostTable":
        """The same instances for fewer solvers."""
        kept = list(kept)
        return replace(
            self,
            names=[self.names[j] for j in kept],
            slots=self.slots[kept],
            status=self.status[:, kept],
            solved=self.solved[:, kept],
            costs=self.costs[:, kept],
        )

    def describe(
        self, variables: dict[str, Any], coords: dict[str, Any], **attrs: Any
    ) -> xr.Dataset:
        """Wrap a statistic with the solvers' names and with what it was computed from."""
        return xr.Dataset(
            {**variables, "unmeasured": ("solver", self.unmeasured)},
            {"solver": self.names, "style": ("solver", self.slots), **coords},
            {
                "cost": self.cost,
                "floor": self.floor,
                "instances": len(self.rows),
                "left_out": self.left_out,
                **attrs,
            },
        )


def cost_table(results: xr.Dataset, cost: Cost, floor: float | None = None) -> CostTable:
    """Load `status`, `solved` and one cost, for the instances that every solver has run."""
    if isinstance(cost, str):
        _variable(results, cost)
        name = key = cost
    else:
        # Arithmetic keeps a name such as "time" but not its unit, so no default may follow from it.
        name, key = "cost" if cost.name in (None, *MEASURES) else str(cost.name), "_cost"
        results = results.assign({key: cost.broadcast_like(results["solved"]).variable})
    results = as_grid(results)
    status = np.nan_to_num(cells(results, "status")).astype(np.uint8)
    counted = finished(results)
    names = solver_names(results)
    if not (counted.any() and names):
        raise NothingToCompare(_why_empty(status, names))
    solved = cells(results, "solved")[counted] == 1
    costs = np.where(solved, cells(results, key)[counted].astype(float), np.inf)
    if (costs < 0).any():
        raise ValueError(f"{name} cannot serve as a cost: it has negative values")
    if floor is None:
        floor = measure_of(name).floor
        if floor == 0 and (costs == 0).any():
            raise ValueError(
                f"{name} is zero in places; give `floor`, the least cost to tell apart"
            )
    elif not 0 < floor < math.inf:
        raise ValueError(f"floor must be a positive number, not {floor}")
    return CostTable(
        cost=name,
        floor=float(floor),
        names=names,
        slots=style_slots(results),
        rows=np.flatnonzero(counted),
        left_out=int((~counted).sum()),
        status=status[counted],
        solved=solved,
        costs=costs,
    )


def cells(results: xr.Dataset, name: str) -> np.ndarray:
    """One variable as an array of instances by solvers."""
    return results[name].variable.transpose(*DIMS).values


def finished(results: xr.Dataset) -> np.ndarray:
    """Which instances every solver has run. Only these count."""
    return np.all(np.nan_to_num(cells(results, "status")) != CellStatus.PENDING, axis=1)


def caveats(statistic: xr.Dataset) -> list[str]:
    """Sentences on what a statistic had to leave out."""
    notes = []
    if left_out := statistic.attrs["left_out"]:
        total = left_out + statistic.attrs["instances"]
        notes.append(
            f"{left_out:,} of {total:,} instances are left out: not every solver has run them."
        )
    title = measure_of(statistic.attrs["cost"]).title
    for name, count in zip(statistic["solver"].values, statistic["unmeasured"].values, strict=True):
        if count:
            notes.append(f"{name} did not report its {title} on {count:,} solved instances.")
    return notes


def _variable(results: xr.Dataset, name: str) -> xr.DataArray:
    choices = [
        str(key)
        for key, variable in results.data_vars.items()
        if variable.dtype.kind in "fiu" and key not in ("status", "solved", "run", "trace_offset")
    ]
    if name not in choices:
        raise ValueError(unknown("cost", name, choices))
    return results[name]


def _why_empty(status: np.ndarray, names: list[str]) -> str:
    if status.size == 0:
        return "the selection is empty"
    idle = [name for name, column in zip(names, status.T, strict=True) if not column.any()]
    if len(idle) == len(names):
        return "nothing has been computed yet"
    detail = f" (no results yet: {', '.join(idle)})" if idle else ""
    return f"no instance has been run by all {len(names)} solvers{detail}; choose fewer solvers"
