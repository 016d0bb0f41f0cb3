"""Reading the solutions and convergence histories that a sweep stored on request."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pipeline.store import traces
from pipeline.store.indexing import label_names, require_one_cell
from pipeline.store.location import open_source
from pipeline.store.reader import open_with_offsets
from pipeline.store.schema import DIMS, HISTORY, CellStatus, Label, StoreError
from pipeline.store.sources import Source


@dataclass(frozen=True)
class Trace:
    """What was stored of one solve. `history` has `residual`, `merit`, `r` and `step`."""

    labels: dict[str, Label]
    x: np.ndarray | None
    history: xr.Dataset | None


def iter_traces(path: str | os.PathLike[str], /, **labels: Any) -> Iterator[Trace]:
    """The trace of each cell that the labels select, as in `sel`, and that has one."""
    source = open_source(path)
    return _traces(source, _select(source, labels))


def open_solution(path: str | os.PathLike[str], /, **labels: Any) -> np.ndarray:
    """The x of the one cell that the labels select."""
    return _one(path, labels, "x", "solution")


def open_history(path: str | os.PathLike[str], /, **labels: Any) -> xr.Dataset:
    """`residual`, `merit`, `r` and `step` by `iteration`, of the one cell selected."""
    return _one(path, labels, "history", "history")


def _select(source: Source, labels: dict[str, Any]) -> xr.Dataset:
    results = open_with_offsets(source)
    # No label can take this name, since it is not an identifier.
    return results.assign({"store row": ("instance", range(results.sizes["instance"]))}).sel(labels)


def _traces(source: Source, chosen: xr.Dataset) -> Iterator[Trace]:
    offsets, rows, columns = (
        chosen[name].values for name in ("trace_offset", "store row", "column")
    )
    instances, solvers = (
        {name: chosen[name].values for name in label_names(chosen, dim)} for dim in DIMS
    )
    for i, j in np.argwhere(np.isfinite(offsets)):
        x, table = traces.read(source, int(offsets[i, j]), (rows[i], columns[j]))
        labels = {name: values.item(i) for name, values in instances.items()}
        labels |= {name: values.item(j) for name, values in solvers.items()}
        yield Trace(labels, x, None if table is None else _history(table))


def _history(table: np.ndarray) -> xr.Dataset:
    variables = {name: ("iteration", table[:, k]) for k, name in enumerate(HISTORY)}
    return xr.Dataset(variables, {"iteration": np.arange(len(table))})


def _one(path: str | os.PathLike[str], labels: dict[str, Any], field: str, noun: str) -> Any:
    source = open_source(path)
    chosen = _select(source, labels)
    require_one_cell(chosen)
    for trace in _traces(source, chosen):
        if (found := getattr(trace, field)) is not None:
            return found
    status = CellStatus(chosen.status.item()).name.lower()
    raise StoreError(
        f"No {noun} is stored for this cell, whose status is {status}. A sweep stores it only "
        "on request; pipeline.replay solves the cell again."
    )
