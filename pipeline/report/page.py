"""The page: one file, which asks nothing of a network."""

import base64
import json
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from pipeline.analysis.costs import caveats, measure_of
from pipeline.analysis.labels import display_name, label_text
from pipeline.analysis.plots import MAX_BANDS
from pipeline.analysis.studies import differences, flatten
from pipeline.analysis.summary import best_first
from pipeline.analysis.terminal import failures_text, first_fault, summary_note
from pipeline.report.figures import Plate
from pipeline.report.findings import Findings
from pipeline.report.payload import page_data
from pipeline.report.tables import typeset_summary

_ASSETS = Path(__file__).parent / "assets"
_IMAGE_LIMIT = 3_000_000  # bytes, before base64; further images are linked
_MAX_RUNS = 20
_MAX_TEXT = 20_000  # characters of a run's config, which may list a million seeds


def write_page(
    findings: Findings, plates: list[Plate], path: Path, *, title: str, whole: xr.Dataset
) -> Path:
    """Write the page on `findings`, which were selected from the results `whole`."""
    results, summary = findings.results, findings.summary
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    runs = list(enumerate(results.attrs.get("runs", [])))
    page = environment.get_template("page.html").render(
        title=title,
        shape={dim: (results.sizes[dim], whole.sizes[dim]) for dim in ("instance", "solver")},
        rule=_rule(results),
        verdict=_verdict(summary),
        warnings=[*caveats(summary), *differences(results), *filter(None, [first_fault(results)])],
        table=typeset_summary(summary),
        order=best_first(summary).tolist(),
        note=summary_note(summary),
        bands=findings.headline.sizes["solver"] <= MAX_BANDS,
        plates=_images(plates),
        settings=flatten(results.attrs.get("settings", {})),
        runs=[(index, _provenance(run)) for index, run in runs[-_MAX_RUNS:]],
        run_count=len(runs),
        version=metadata.version("ncp-pipeline"),
        data=page_data(findings),
    )
    path.write_text(page, encoding="utf-8")
    return path


def _rule(results: xr.Dataset) -> str:
    tol = results.attrs.get("settings", {}).get("tol")
    limits = ({} if tol is None else {"residual": tol}) | results.attrs.get("tightened", {})
    return " and ".join(f"{name} ≤ {label_text(limit)}" for name, limit in limits.items())


def _verdict(summary: xr.Dataset) -> dict[str, str]:
    """Who wins, who is surest and who fails, in a sentence each."""
    names = np.array([display_name(name) for name in summary["solver"].values], dtype=object)
    wins, solved, total = summary["wins"].values, summary["solved"].values, summary.instances
    verdict = {}
    if wins.any() and len(names) > 1:
        verdict["Wins"] = (
            f"{_several(names[wins == wins.max()])}: best in {measure_of(summary.cost).title} "
            f"on {wins.max():,} of {total:,} instances."
        )
    if solved.any():
        surest = names[solved == solved.max()]
        who = "Every solver" if len(surest) == len(names) > 1 else _several(surest)
        verdict["Solves most"] = f"{who}: {solved.max():,} of {total:,}."
    worst = best_first(summary)[-1]
    if solved[worst] == total:
        verdict["Fails"] = "No solver fails."
        return verdict
    verdict["Fails most"] = (
        f"{names[worst]}: {total - solved[worst]:,} of {total:,} "
        f"({failures_text(summary.isel(solver=worst))})."
    )
    if (failing := (solved < total).sum()) > 1:
        verdict["Fails most"] += f" In all, {failing} of {len(names)} solvers fail at times."
    if summary.unsolved:
        verdict["Fails most"] += f" No solver solves {summary.unsolved:,} of the instances."
    return verdict


def _several(names: np.ndarray) -> str:
    if len(names) > 3:
        return f"{len(names)} solvers"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _images(plates: list[Plate]) -> list[tuple[Plate, str]]:
    room, images = _IMAGE_LIMIT, []
    for plate in plates:
        png = plate.png.read_bytes()
        fits = len(png) <= room
        room -= len(png) * fits
        images.append((plate, base64.b64encode(png).decode() if fits else ""))
    return images


def _provenance(run: dict[str, Any]) -> dict[str, Any]:
    rest = {key: value for key, value in run.items() if key in ("config", "workers")}
    text = json.dumps(rest, indent=1, ensure_ascii=False)
    return {
        "started": run.get("started", "at an unknown time"),
        # It is the workers that were timed, and on a cluster they differ from the driver.
        "machines": [
            (role, flatten(machine.get("hardware", {}) | machine.get("versions", {})))
            for role, machines in (("Workers", run.get("workers", [])), ("Driver", [run]))
            for machine in machines[:_MAX_RUNS]
        ],
        "text": text if len(text) <= _MAX_TEXT else text[:_MAX_TEXT] + "\n… (the store has it all)",
    }
