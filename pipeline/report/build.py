"""From stored studies to the files of a report."""

from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from pipeline.analysis import combine, select, solver_names, tighten, write_results_csv
from pipeline.analysis.labels import as_grid
from pipeline.report.figures import write_figures
from pipeline.report.findings import gather
from pipeline.report.page import write_page
from pipeline.report.tables import write_tables
from pipeline.store import open_results


def write_report(
    *studies: str | Path | xr.Dataset,
    solvers: Iterable[str] | None = None,
    problems: Iterable[str] | None = None,
    n: Iterable[int] | None = None,
    cost: str = "time",
    floor: float | None = None,
    tol: float | None = None,
    out: str | Path | None = None,
) -> Path:
    """Write `report.html`, `figures/`, `tables/` and `results.csv`, and return the page's path.

    A study is a path, or any selection of results. The files go to `out`, which only a single
    path can do without: its own folder is then used. Raises ValueError if a store cannot be read
    or the selection holds nothing to compare.
    """
    if not studies:
        raise ValueError("name a study to report on")
    if out is None and len(studies) > 1:
        raise ValueError("a report on several studies needs a folder of its own: give --out")
    paths = [study for study in studies if not isinstance(study, xr.Dataset)]
    if out is None and not paths:
        raise ValueError("a report on a dataset needs a folder of its own: give `out`")
    parts = [as_grid(s) if isinstance(s, xr.Dataset) else open_results(s) for s in studies]
    if tol is not None:
        parts = [tighten(part, tol=tol) for part in parts]
    whole = combine(parts) if len(parts) > 1 else parts[0]
    # Names are fixed here, since a part of the solvers might need fewer labels to tell them apart.
    whole = whole.assign_coords(solver=solver_names(whole))
    results = select(whole, solvers=solvers, problems=problems, n=n)
    findings = gather(results, cost, floor)

    folders = [_folder(Path(path)) for path in paths]
    out = folders[0] if out is None else Path(out)
    out.mkdir(parents=True, exist_ok=True)
    figures = write_figures(findings, paths, out / "figures")
    write_tables(findings, out / "tables")
    write_results_csv(results, out / "results.csv")
    named = folders if len(paths) == len(studies) else [out]
    title = " + ".join(folder.resolve().name for folder in named)
    return write_page(findings, figures, out / "report.html", title=title, whole=whole)


def _folder(study: Path) -> Path:
    """The folder of a study that was given by its folder or by its store."""
    return study.parent if (study / ".zgroup").exists() else study
