"""The figures of a report, as PDF and PNG."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pipeline import analysis
from pipeline.analysis.costs import cells, measure_of
from pipeline.analysis.labels import display_name, family_names, label_column
from pipeline.analysis.plots import plot_profiles
from pipeline.report.findings import Findings, file_stems, pooling_note

# Limits that keep a figure readable, and the page small, whatever the study.
MAX_CURVES = 6
MAX_PANELS = 6
MAX_FIGURES = 4
MAX_ROWS = 48


@dataclass(frozen=True)
class Plate:
    """A figure that the page shows as an image, and a line on how to read it."""

    title: str
    reading: str
    png: Path


View = tuple[str, str, str, Figure]  # file stem, title, how to read it, figure


def write_figures(findings: Findings, studies: Sequence[str | Path], folder: Path) -> list[Plate]:
    """Write all figures, and return those that the page does not draw for itself."""
    headline, cost = findings.headline, findings.cost
    for name in findings.costs("time", "iterations"):
        profile = analysis.performance_profile(headline, name, floor=findings.floor_of(name))
        analysis.save_figure(analysis.plot_profile(profile), folder / f"profile_{name}")
    for name in findings.costs("time", "f_evals"):
        profile = analysis.budget_profile(headline, name, floor=findings.floor_of(name))
        analysis.save_figure(analysis.plot_profile(profile), folder / f"budget_{name}")
    if headline.sizes["solver"] > 2:
        series = analysis.nested_profiles(headline, cost, floor=findings.floor)
        analysis.save_figure(analysis.plot_nested(series), folder / f"nested_{cost}")
    kinds = (_scaling(findings), _grids(findings), _variants(findings), _traces(findings, studies))
    return [
        Plate(title, reading, analysis.save_figure(figure, folder / stem))
        for kind in kinds
        for stem, title, reading, figure in kind
    ]


def _scaling(findings: Findings) -> Iterator[View]:
    if count := findings.scaling.sizes["problem"]:
        reading = (
            "The slope is the exponent p in cost ≈ c·nᵖ, fitted to the medians and listed beside "
            "each panel where there are three sizes or more. A point is missing where half of the "
            "solves or more fail, and a solver that has no point is marked “fails”."
        )
        yield (
            f"scaling_{findings.cost}",
            f"Growth of {measure_of(findings.cost).title} with n",
            reading + _shown(2 * MAX_PANELS, count, "problems"),
            analysis.plot_scaling(findings.scaling.isel(problem=slice(2 * MAX_PANELS))),
        )


def _grids(findings: Findings) -> Iterator[View]:
    for name, stem in list(file_stems("grid", list(findings.grids)).items())[:MAX_FIGURES]:
        grid = findings.grids[name]
        # With θ alone the profile of the variants says as much, unless some of them fail.
        if grid.sizes["epsilon"] > 1 or (grid["share"] < 1).any():
            reading = "A good setting has a row of dark blue (solved) and pale orange (quickly)."
            reading += pooling_note(grid) + _shown(MAX_FIGURES, len(findings.grids), "grids")
            title = f"{display_name(name)} over {'θ × ε' if grid.sizes['epsilon'] > 1 else 'θ'} × n"
            thetas, epsilons = grid.sizes["theta"], grid.sizes["epsilon"]
            rows = _spread(thetas, max(MAX_PANELS, MAX_ROWS // epsilons))
            part = grid.isel(theta=rows, epsilon=_spread(epsilons, MAX_ROWS // len(rows)))
            if part["share"].isnull().all():
                continue
            reading += _shown(len(rows), thetas, "θ families")
            reading += _shown(part.sizes["epsilon"], epsilons, "values of ε")
            yield stem, title, reading, analysis.plot_grid(part)


def _variants(findings: Findings) -> Iterator[View]:
    """Profiles among the variants of each method that the headline does not show in full."""
    results, cost = findings.results, findings.cost
    methods = np.array(label_column(results, "method"), dtype=object)
    hidden = ~np.isin(results["solver"].values, findings.headline["solver"].values)
    varied = [name for name in dict.fromkeys(methods[hidden]) if (methods == name).sum() > 1]
    for method, stem in list(file_stems("variants", varied).items())[:MAX_FIGURES]:
        part = results.isel(solver=np.flatnonzero(methods == method))
        profile = analysis.performance_profile(part, cost, floor=findings.floor)
        views = _by_theta(profile, label_column(part, "theta"))
        drawn = sum(view.sizes["solver"] for view in views.values())
        reading = "Each variant against the best of all variants of this method; higher is better."
        reading += _shown(drawn, part.sizes["solver"], "variants")
        yield stem, f"Variants of {method}", reading, plot_profiles(views)


def _by_theta(profile: xr.Dataset, thetas: list[str]) -> dict[str, xr.Dataset]:
    if len(set(thetas)) == len(thetas):
        thetas = [""] * len(thetas)  # no panels of one curve
    groups = list(dict.fromkeys(thetas))[:MAX_PANELS]
    views = {}
    for theta in groups:
        members = np.flatnonzero(np.array(thetas) == theta)
        drawn = _spread(len(members), MAX_CURVES if len(groups) <= 3 else MAX_CURVES // 2 + 1)
        views[f"θ={theta}" if theta else ""] = profile.isel(solver=members[drawn])
    return views


def _traces(findings: Findings, studies: Sequence[str | Path]) -> Iterator[View]:
    """For the first few problems, the largest of the instances with the most histories."""
    headline = findings.headline
    # An instance that no solver solved comes last: it may have failed before any iteration.
    sizes = np.where(cells(headline, "solved").any(axis=1), headline["n"].values, 0)
    merits = list(zip(_history_counts(headline).tolist(), sizes.tolist(), strict=True))
    best: dict[str, int] = {}
    for i, family in enumerate(family_names(headline)):
        if merits[i] > merits[best.setdefault(family, i)]:
            best[family] = i
    fullest = sorted(best.values(), key=lambda i: -merits[i][0])[:MAX_PANELS]
    chosen = headline.isel(instance=sorted(fullest))
    histories = analysis.histories(chosen, *studies)
    if histories.sizes["instance"]:
        reading = (
            "The residual on the largest of a problem's instances with the most stored histories. "
            "A straight line is linear convergence, and one that bends down is faster. "
            "The lower edge stands for zero."
        )
        reading += _shown(histories.sizes["instance"], len(best), "problems")
        yield "convergence", "Convergence", reading, analysis.plot_convergence(histories)


def _history_counts(results: xr.Dataset) -> np.ndarray:
    """For each instance, the solves that iterated in a run that kept histories."""
    if "run" not in results or "iterations" not in results:
        return np.zeros(results.sizes["instance"])
    keeping = [
        index
        for index, run in enumerate(results.attrs.get("runs", []))
        if run.get("config", {}).get("sweep", {}).get("histories", True)
    ]
    kept = np.isin(cells(results, "run"), keeping) & (cells(results, "iterations") >= 0)
    return kept.sum(axis=1)


def _spread(count: int, limit: int) -> np.ndarray:
    """At most `limit` of `count` positions, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def _shown(limit: int, count: int, things: str) -> str:
    return f" Only {limit} of the {count:,} {things} are drawn." if count > limit else ""
