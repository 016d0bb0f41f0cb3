"""The statistics that a report's figures, tables and page have in common."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pipeline.analysis import headline_solvers, parameter_grid, scaling, summarize
from pipeline.analysis.costs import finished
from pipeline.analysis.labels import label_column, spell_solvers

_MAX_SIZES = 10  # the columns of a readable grid


@dataclass(frozen=True)
class Findings:
    """`results` is the whole selection, and `headline` the few solvers that share a plot."""

    results: xr.Dataset
    headline: xr.Dataset
    cost: str
    floor: float | None
    summary: xr.Dataset
    scaling: xr.Dataset
    grids: dict[str, xr.Dataset]

    def floor_of(self, cost: str) -> float | None:
        """The user's floor is for the chosen cost alone."""
        return self.floor if cost == self.cost else None

    def costs(self, *wanted: str) -> list[str]:
        """The chosen cost, then those of `wanted` that the results have."""
        return [cost for cost in dict.fromkeys((self.cost, *wanted)) if cost in self.results]


def gather(results: xr.Dataset, cost: str, floor: float | None) -> Findings:
    """Compute the shared statistics of a selection."""
    results = results.copy()
    for name in ("status", "solved", "time", "iterations", "f_evals"):
        if name in results:
            results[name].load()  # each is read many times
    summary = summarize(results, cost, floor=floor)
    headline = results.isel(solver=headline_solvers(results, cost))
    fit = scaling(headline, cost, floor=floor)
    return Findings(results, headline, cost, floor, summary, fit, _grids(results))


def _grids(results: xr.Dataset) -> dict[str, xr.Dataset]:
    """A grid for each method, and each setting of its other options, that varies θ or ε."""
    variants = np.array(spell_solvers(results, always=(), varied=True), dtype=object)
    grids = {}
    for variant in dict.fromkeys(variants):
        part = results.isel(solver=np.flatnonzero(variants == variant))
        if part.sizes["solver"] > 1:
            grids[variant] = _grid(part)
    return grids


def _grid(part: xr.Dataset) -> xr.Dataset:
    """The grid with its sizes as text. Too many are pooled by decade, under their true range."""
    sizes, counted = part["n"].values, finished(part)
    pools = sizes
    if len(np.unique(sizes[counted])) > _MAX_SIZES:
        pools = np.where(sizes > 0, np.ceil(np.log10(np.maximum(sizes, 1))), -1)
        part = part.drop_indexes(list(part.xindexes)).assign_coords(n=("instance", pools))
    grid = parameter_grid(part, label_column(part, "method")[0])
    labels = []
    for pool in grid["n"].values:
        members = sizes[counted & (pools == pool)]
        low, high = members.min(), members.max()
        labels.append("unknown" if pool < 0 else f"{low}–{high}" if low < high else str(low))
    return grid.assign_coords(n=labels)


def pooling_note(grid: xr.Dataset) -> str:
    """A sentence on the columns that hold several sizes; "" if none does."""
    pooled = any("–" in label for label in grid["n"].values)
    return " A column with a range of n pools all instances of those sizes." if pooled else ""


def file_stems(prefix: str, names: list[str]) -> dict[str, str]:
    """A distinct file name for each label, with nothing in it that a path or LaTeX minds."""
    stems: dict[str, str] = {}
    for name in names:
        stem = "".join(c if c.isascii() and c.isalnum() else "_" for c in name.lower())[:60]
        stem = f"{prefix}_{stem}"
        while stem in stems.values():
            stem += "_"
        stems[name] = stem
    return stems
