"""Figures 3 and 4: performance profiles of five methods on random LCPs."""

from pathlib import Path

from pipeline.analysis import performance_profile, plot_profile, save_figure, summarize
from pipeline.analysis.notes import conditions
from pipeline.paper.naming import open_named
from pipeline.report.tables import write_summary


def write(study: Path, out: Path) -> None:
    """Write each profile, and the summary that goes with it."""
    results = open_named(study)
    for number, cost in ((3, "time"), (4, "iterations")):
        figure = plot_profile(performance_profile(results, cost))
        save_figure(figure, out / "figures" / f"figure{number}_{cost}")
        stem = out / "tables" / f"profiles_{cost}"
        write_summary(summarize(results, cost), stem, conditions(results, cost))
