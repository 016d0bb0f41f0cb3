"""The summary as text: the cells that all formats share, and the table that ends a sweep."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from pipeline.analysis.costs import NothingToCompare, caveats, cells, finished, measure_of
from pipeline.analysis.labels import (
    as_grid,
    family_names,
    instance_names,
    label_column,
    solver_names,
)
from pipeline.analysis.studies import differences
from pipeline.analysis.summary import best_first, summarize
from pipeline.store import CellStatus

# The list of failures by problem stays this short, whatever the study.
_MAX_SOLVERS = 12
_MAX_PROBLEMS = 4


def amount(value: float, unit: str = "") -> str:
    """A cost to three figures; "-" if it is unknown."""
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return "inf"
    if unit == "s" and value < 0.9995:
        value, unit = value * 1e3, "ms"
    digits = f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"
    return f"{digits} {unit}".strip()


def percent(share: float) -> str:
    """A share to a tenth of a percent, which reads 0 or 100 only if that is exact."""
    if math.isnan(share):
        return "-"
    value = 100 * share
    return f"{min(max(value, 0.1), 99.9):.1f}" if 0 < share < 1 else f"{value:.0f}"


def failures_text(row: xr.Dataset) -> str:
    """One solver's failures, the commonest cause first."""
    counts = zip(row["failures"].values.tolist(), row["cause"].values, strict=True)
    ranked = sorted(counts, key=lambda pair: -pair[0])
    return ", ".join(f"{count:,} {cause}" for count, cause in ranked if count)


def summary_rows(summary: xr.Dataset) -> list[list[str]]:
    """A header, then a row of text for each solver, the best first."""
    unit = measure_of(summary.attrs["cost"]).unit
    interval = f"{100 * summary.attrs['confidence']:g}% interval"
    rows = [["Solver", "Solved", interval, "Wins", "Mean", "Median", "Failures"]]
    for j in best_first(summary):
        row = summary.isel(solver=j)
        rows.append(
            [
                row["solver"].item(),
                f"{row['solved'].item():,}",
                f"{percent(row['lower'].item())}-{percent(row['upper'].item())}%",
                "-" if math.isnan(row["mean"].item()) else f"{row['wins'].item():,}",
                amount(row["mean"].item(), unit),
                amount(row["median"].item(), unit),
                failures_text(row),
            ]
        )
    return rows


def summary_note(summary: xr.Dataset) -> str:
    """What the columns of the summary mean."""
    measure, attrs = measure_of(summary.attrs["cost"]), summary.attrs
    return (
        f"Wins, mean and median are of {measure.title}, over {attrs['instances']:,} "
        f"instance{'s' * (attrs['instances'] > 1)}. "
        f"The mean is geometric, shifted by {amount(attrs['shift'], measure.unit)}, "
        f"and charges a failure {amount(attrs['penalty'], measure.unit)}."
    )


def summary_text(results: xr.Dataset, cost: str = "time") -> str:
    """The summary as a table for a terminal, with who fails where and the first error."""
    results = as_grid(results)
    try:
        summary = summarize(results, cost)
    except NothingToCompare as error:
        lines = [f"No summary: {error}."]
    else:
        rows = [[_printable(cell) for cell in row] for row in summary_rows(summary)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = [
            "  ".join(
                f"{cell:{side}{width}}"
                for cell, side, width in zip(row, "<>>>>><", widths, strict=True)
            ).rstrip()
            for row in rows
        ]
        lines += [
            *_failures_by_problem(results),
            "",
            summary_note(summary),
            *map(_printable, caveats(summary) + differences(results)),
        ]
    if fault := first_fault(results):
        lines.append(_printable(fault))
    return "\n".join(lines)


def _failures_by_problem(results: xr.Dataset) -> list[str]:
    """A line for each solver that fails, the worst first. One problem is split by parameters."""
    counted = finished(results)
    failed = cells(results, "solved")[counted] != 1
    if not failed.any():
        return []
    labels = label_column(results, "problem")
    if len(set(labels)) == 1:
        labels = family_names(results)
    group, problems = pd.factorize(np.array(labels, dtype=object)[counted])
    if len(problems) == 1:
        return []
    totals, failures, names = np.bincount(group), failed.sum(axis=0), solver_names(results)
    failing = sorted(np.flatnonzero(failures), key=lambda j: (-failures[j], names[j]))
    width = max(len(names[j]) for j in failing[:_MAX_SOLVERS])
    lines = ["", "Failures by problem (failed/instances):"]
    for j in failing[:_MAX_SOLVERS]:
        counts = np.bincount(group[failed[:, j]], minlength=len(problems))
        worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        parts = [f"{problems[p]} {counts[p]:,}/{totals[p]:,}" for p in worst[:_MAX_PROBLEMS]]
        if len(worst) > _MAX_PROBLEMS:
            parts.append(f"and {len(worst) - _MAX_PROBLEMS:,} more")
        lines.append(_printable(f"  {names[j]:<{width}}  {', '.join(parts)}"))
    if len(failing) > _MAX_SOLVERS:
        lines.append(f"  and {len(failing) - _MAX_SOLVERS:,} more")
    return lines


def first_fault(results: xr.Dataset) -> str:
    """How many solves raised or crashed, and what the first of them said; "" if none did."""
    faulty = np.isin(cells(results, "status"), [CellStatus.ERROR, CellStatus.CRASHED])
    if not faulty.any():
        return ""
    i, j = np.unravel_index(faulty.argmax(), faulty.shape)
    cell = results.isel(instance=[i], solver=[j])
    instance = instance_names(results)[i]
    message = str(cells(cell, "message")[0, 0]).strip() if "message" in cell else ""
    return (
        f"Errors and crashes: {faulty.sum():,}. "
        f"The first, {solver_names(results)[j]} on {instance}: {message or 'no message'}"
    )


def _printable(text: str) -> str:
    """Keep a label or a message from moving the cursor."""
    return "".join(char if char.isprintable() else " " for char in text)
