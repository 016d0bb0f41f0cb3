"""The tables of a report: rounded for LaTeX, and in full as CSV."""

import itertools
import math
from dataclasses import asdict
from pathlib import Path

import pandas as pd
import xarray as xr

from pipeline.analysis import compare
from pipeline.analysis.costs import caveats
from pipeline.analysis.export import write_table
from pipeline.analysis.labels import display_name, label_text
from pipeline.analysis.summary import best_first
from pipeline.analysis.terminal import amount, percent, summary_note, summary_rows
from pipeline.report.findings import Findings, file_stems, pooling_note


def write_tables(findings: Findings, folder: Path) -> None:
    """Write each table as NAME.tex and NAME.csv."""
    write_summary(findings.summary, folder / f"summary_{findings.cost}")
    if findings.headline.sizes["solver"] > 1:
        _pairs(findings, folder / f"pairs_{findings.cost}")
    if findings.scaling["exponent"].notnull().any():
        _exponents(findings.scaling, folder / f"scaling_{findings.cost}")
    for name, stem in file_stems("grid", list(findings.grids)).items():
        _grid(findings.grids[name], folder / stem)


def typeset_summary(summary: xr.Dataset) -> list[list[str]]:
    """The summary's rows with the symbols that a terminal might lack."""
    header, *rows = summary_rows(summary)
    for row in rows:
        row[0], row[2] = display_name(row[0]), row[2].replace("-", "–")
        row[4:6] = ["∞" if cell == "inf" else cell for cell in row[4:6]]
    return [header, *rows]


def write_summary(summary: xr.Dataset, stem: Path) -> None:
    """Write the summary, the best solver first."""
    ranked = summary.isel(solver=best_first(summary)).drop_vars("style")
    frame = ranked.drop_dims("cause").to_dataframe()
    frame.insert(0, "instances", summary.attrs["instances"])
    frame.insert(1, "left_out", summary.attrs["left_out"])
    frame = frame.join(ranked["failures"].to_pandas().add_prefix("failed_"))
    note = " ".join([summary_note(summary), *caveats(summary)])
    write_table(stem, frame.reset_index(), typeset_summary(summary), "lrrrrrp{6.5em}", note)


def _pairs(findings: Findings, stem: Path) -> None:
    headline = findings.headline
    order = findings.summary["solver"].values[best_first(findings.summary)]
    names = [name for name in order if name in headline["solver"].values]
    pairs = [
        compare(headline, a, b, findings.cost, floor=findings.floor)
        for a, b in itertools.combinations(names, 2)
    ]
    frame = pd.DataFrame(map(asdict, pairs))
    frame[["lower", "upper"]] = frame.pop("interval").tolist()
    rows = [["A", "B", "Better A:B", "p", "Median A/B"]] + [
        [
            display_name(pair.a) if k == 0 or pair.a != pairs[k - 1].a else "",
            display_name(pair.b),
            f"{pair.a_better:,}:{pair.b_better:,}",
            "<0.001" if pair.p_value < 0.001 else f"{pair.p_value:.3f}",
            amount(pair.ratio),
        ]
        for k, pair in enumerate(pairs)
    ]
    note = "Instances on which each is better, the sign test, and the ratio where both succeed."
    write_table(stem, frame, rows, "llrrr", note)


def _exponents(fit: xr.Dataset, stem: Path) -> None:
    fit = fit.dropna("problem", how="all", subset=["exponent"])
    frame = fit[["exponent", "stderr", "prefactor"]].drop_vars("style").to_dataframe()
    frame = frame.reset_index()
    rows = [["Problem", "Solver", "Exponent", "Standard error"]] + [
        [problem, display_name(solver), *("-" if math.isnan(v) else f"{v:.2f}" for v in values)]
        for problem, solver, *values in frame[["problem", "solver", "exponent", "stderr"]].values
    ]
    note = "Fitted to the medians of three sizes or more, at each of which most solves succeed."
    write_table(stem, frame, rows, "llrr", note)


def _grid(grid: xr.Dataset, stem: Path) -> None:
    frame = grid.to_dataframe(["theta", "epsilon", "n"]).dropna(subset="share").reset_index()
    rows = [["θ", "ε", *(f"n = {n}" for n in grid["n"].values)]]
    for (theta, epsilon), line in frame.groupby(["theta", "epsilon"], sort=False, dropna=False):
        cells = [f"{percent(s)}% ({amount(m)})" for s, m in line[["share", "median"]].values]
        rows.append([theta, label_text(epsilon), *cells])
    note = "The share solved, and the median iterations of the successes." + pooling_note(grid)
    write_table(stem, frame, rows, "ll" + "r" * grid.sizes["n"], note)
