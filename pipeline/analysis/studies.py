"""Several studies as one, and whether their times can be compared."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pipeline.analysis.costs import cells
from pipeline.analysis.labels import as_grid, has_own_names, label_column, label_text, solver_names
from pipeline.store import label_names, open_results, with_label_indexes
from pipeline.store.schema import DIMS

_PENDING = {"status": 0, "solved": False, "run": -1, "message": ""}


class ComparabilityWarning(UserWarning):
    """Results that are put together were not obtained under the same conditions."""


def combine(studies: Iterable[str | Path | xr.Dataset]) -> xr.Dataset:
    """Open several studies, given as paths or results, as one lazy dataset.

    Cells are matched by their labels, and one that no study has is pending. Where several have a
    cell, or a name of your own for a solver, the first counts. Studies with different rules of
    success are refused; other differences in settings, hardware or versions give a
    `ComparabilityWarning`.
    """
    if isinstance(studies, str | Path | xr.Dataset):
        raise ValueError("give the studies as a list")
    parts = [as_grid(s if isinstance(s, xr.Dataset) else open_results(s)) for s in studies]
    if not parts:
        raise ValueError("there are no studies to combine")
    notes = _check_settings(parts)
    (instances, rows), (solvers, columns) = (_union(parts, dim) for dim in DIMS)
    shape = rows.shape[1], columns.shape[1]
    taken, repeated = np.zeros(shape, dtype=bool), 0
    variables: dict[str, xr.Variable] = {}
    runs: list[Any] = []
    for part, i, j in zip(parts, rows, columns, strict=True):
        if part["status"].size == 0:
            continue
        has = np.nan_to_num(cells(part, "status"))[np.ix_(i, j)] != 0
        has &= np.outer(i >= 0, j >= 0)
        repeated += int((has & taken).sum())
        mine = xr.Variable(DIMS, has & ~taken)
        taken |= has
        for name in map(str, part.data_vars):
            values = part[name].variable.chunk(-1).isel(instance=i.clip(0), solver=j.clip(0))
            values = values + len(runs) if name == "run" else values
            variables[name] = values.where(mine, variables.get(name, _PENDING.get(name, np.nan)))
        runs += part.attrs.get("runs", [])
    if repeated:
        notes.append(f"{repeated:,} solves are in several studies; the first of each counts.")
    coords = {**instances, **solvers, "column": ("solver", np.arange(shape[1]))}
    results = xr.Dataset(variables, coords, parts[0].attrs | {"runs": runs, "notes": notes})
    if any(map(has_own_names, parts)):
        names = solver_names(results)
        for part, j in reversed(list(zip(parts, columns, strict=True))):
            if has_own_names(part):
                own = label_column(part, "solver")
                names = [own[k] if k >= 0 else name for k, name in zip(j, names, strict=True)]
        results = results.assign_coords(solver=names)
    for note in differences(results):
        warnings.warn(note, ComparabilityWarning, stacklevel=2)
    return with_label_indexes(results)


def _check_settings(parts: list[xr.Dataset]) -> list[str]:
    settings = [flatten(part.attrs.get("settings", {})) for part in parts]
    varied = _varied(settings)
    if "tol" in varied:
        raise ValueError(
            f"the studies differ in tol ({varied['tol']}), so 'solved' has no one meaning; "
            "tighten them all to the least (in a report, --tol)"
        )
    rules = [part.attrs.get("tightened", {}) | {"residual": None} for part in parts]
    if any(rule != rules[0] for rule in rules):
        raise ValueError("the studies were tightened by different rules; tighten them alike")
    return [f"The studies differ in {name}: {values}." for name, values in varied.items()]


def _union(parts: list[xr.Dataset], dim: str) -> tuple[dict[str, Any], np.ndarray]:
    """The coordinates of all distinct labels, and each one's position in each part (or -1)."""
    frames = [
        pd.DataFrame({name: part[name].values for name in label_names(part, dim)}) for part in parts
    ]
    labels = pd.concat(frames, ignore_index=True)
    for name in labels:
        if not pd.api.types.is_numeric_dtype(labels[name]):
            labels[name] = labels[name].map(label_text)
    group = labels.groupby(list(labels), dropna=False, sort=False).ngroup().to_numpy()
    _, first = np.unique(group, return_index=True)
    positions = np.full((len(parts), len(first)), -1)
    for k, own in enumerate(np.split(group, np.cumsum([len(frame) for frame in frames])[:-1])):
        positions[k, own] = np.arange(len(own))
    return {name: (dim, labels[name].to_numpy()[first]) for name in labels}, positions


def differences(results: xr.Dataset) -> list[str]:
    """Sentences on how the conditions differ among the runs that computed these cells."""
    runs = results.attrs.get("runs", [])
    if len(runs) > 1 and "run" in results:
        used = set(np.unique(results["run"].values).tolist())
        runs = [run for index, run in enumerate(runs) if index in used]
    # It is the workers that were timed; the driver's machine stands in where none is recorded.
    machines = [machine for run in runs for machine in run.get("workers") or [run]]
    notes = list(results.attrs.get("notes", []))
    for kind in ("hardware", "versions"):
        if varied := _varied([flatten(machine.get(kind, {})) for machine in machines]):
            listed = "; ".join(f"{name}: {values}" for name, values in varied.items())
            notes.append(f"Times come from different {kind} ({listed}).")
    return notes


def _varied(records: list[dict[str, str]]) -> dict[str, str]:
    """The values, as text, of each key on which the records that have it disagree."""
    seen: dict[str, dict[str, None]] = {}
    for record in records:
        for key, value in record.items():
            seen.setdefault(key, {})[value] = None
    return {key: " and ".join(values) for key, values in seen.items() if len(values) > 1}


def flatten(record: Mapping[str, Any]) -> dict[str, str]:
    """Nested provenance as text under dotted keys."""
    flat: dict[str, str] = {}
    for key, value in record.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": text for inner, text in flatten(value).items()}
        else:
            values = value if isinstance(value, list) else [value]
            flat[key] = ", ".join(label_text(item) or "none" for item in values)
    return flat
