"""One run of a sweep: extend the store, compute what is pending, and sum up."""

import logging
import os
from collections.abc import Mapping
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.config.schema import Batch, Config
from pipeline.errors import SweepError
from pipeline.execution import provenance
from pipeline.execution.backlog import Backlog
from pipeline.execution.jobs import job_script
from pipeline.execution.pool import counted
from pipeline.execution.running import compute, job_folder
from pipeline.execution.shipping import Code, gather_code
from pipeline.execution.solving import Study
from pipeline.plan.grid import Plan
from pipeline.progress import Progress, log_to_file
from pipeline.store import Cell, CellStatus, Grid, StoreWriter, open_results, preview
from pipeline.store.layout import is_vacant, locate

log = logging.getLogger(__name__)

LOG_NAME = "pipeline.log"
_REPORT_FILES = ("report.html", "results.csv", "figures", "tables")
_LISTED = 20  # lines of each kind in a dry run


def run_sweep(config: Config, plan: Plan, resolved: Mapping[str, Any]) -> bool:
    """False if solves are left pending, or if all of them are errors or crashes."""
    root = locate(config.out)
    _refuse_foreign_files(root)
    if config.dry_run:
        _print_preview(config, plan, root)
        return True
    code = gather_code(plan.targets())
    packages = provenance.SOLVING_PACKAGES + provenance.DRIVING_PACKAGES
    run = {"started": datetime.now(UTC).isoformat(timespec="seconds"), "config": resolved}
    run |= provenance.environment(code.digests(), packages)
    with (
        StoreWriter(root, config.sweep.settings, run) as writer,
        log_to_file(root.parent / LOG_NAME),
    ):
        grid = writer.extend(plan.instance_entries(), plan.solver_entries())
        grid = writer.reset(grid, _again(config, plan, grid))
        pending = _distinct(grid) & (grid.status == CellStatus.PENDING)
        log.info("%s: %s", _shown(root.parent), _tally(grid, pending))
        if pending.any():
            _compute(config, plan, grid, pending, code, writer, root.parent)
            writer.flush()
        status = writer.reset(grid, np.zeros_like(pending)).status[_distinct(grid)]
        _sum_up(root, config.report)
    if left := int((status == CellStatus.PENDING).sum()):
        log.error("error: %s still pending; the same command tries again.", counted(left, "solve"))
        return False
    if np.isin(status, [CellStatus.ERROR, CellStatus.CRASHED]).all():
        log.error("error: every solve raised or crashed. Once that is mended, add retry=true.")
        return False
    return True


def _refuse_foreign_files(root: Path) -> None:
    if is_vacant(root) and not (root.parent / LOG_NAME).exists():
        for name in _REPORT_FILES:
            if (root.parent / name).exists():
                raise SweepError(
                    f"{root.parent} is not a study, and the report would overwrite its {name}. "
                    "Choose another folder with out=."
                )


def _again(config: Config, plan: Plan, grid: Grid) -> np.ndarray:
    """The cells that the user wants computed again."""
    return np.isin(grid.status, config.retry) | plan.redo


def _distinct(grid: Grid) -> np.ndarray:
    """The cells of the grid, less those of an instance or a solver that is listed a second time."""
    firsts = []
    for positions in (grid.rows, grid.columns):
        firsts.append(first := np.zeros(len(positions), bool))
        first[np.unique(positions, return_index=True)[1]] = True
    return np.outer(*firsts)


def _tally(grid: Grid, pending: np.ndarray) -> str:
    instances, solvers = (len(np.unique(positions)) for positions in (grid.rows, grid.columns))
    count = np.count_nonzero(pending)
    return (
        f"{counted(instances, 'instance')} × {counted(solvers, 'solver')}; "
        f"{instances * solvers - count:,} solves stored, {count:,} to compute."
    )


def _print_preview(config: Config, plan: Plan, root: Path) -> None:
    grid = preview(root, config.sweep.settings, plan.instance_entries(), plan.solver_entries())
    pending = _distinct(grid) & ((grid.status == CellStatus.PENDING) | _again(config, plan, grid))
    print(f"{_shown(root.parent)}: {_tally(grid, pending)}")
    starts = np.cumsum([0, *(len(family.seeds) for family in plan.families[:-1])])
    groups: dict[str, Any] = {
        "problem": zip(plan.families, np.add.reduceat(pending.sum(axis=1), starts), strict=True),
        "solver": zip(plan.solvers, pending.sum(axis=0), strict=True),
    }
    for title, parts in groups.items():
        lines = [
            f"{count:>12,}  {_spell(part.labels, part.recipe.arguments)}"
            for part, count in parts
            if count
        ]
        if lines:
            more = [f"{'':12}  and {len(lines) - _LISTED:,} more"] * (len(lines) > _LISTED)
            print(f"\nBy {title}:", *lines[:_LISTED], *more, sep="\n")
    if isinstance(config.cluster, Batch):
        folder = job_folder(config.cluster, root.parent)
        print(
            "\nThe script of a job:\n",
            job_script(config.cluster, config.sweep.threads, folder),
            sep="\n",
        )


def _spell(labels: Mapping[str, Any], given: Mapping[str, Any]) -> str:
    name, *_ = labels.values()
    shown = [key for key in labels if key in ("n", "theta", "epsilon", *given)]
    return " ".join([name, *(f"{key}={labels[key]}" for key in shown)])


def _compute(
    config: Config,
    plan: Plan,
    grid: Grid,
    pending: np.ndarray,
    code: Code,
    writer: StoreWriter,
    folder: Path,
) -> None:
    sweep = config.sweep
    solvers = {int(j): solver.recipe for j, solver in zip(grid.columns, plan.solvers, strict=True)}
    limits = (sweep.tol, sweep.max_iter, sweep.time_limit)
    study = Study(solvers, *limits, sweep.repeats, sweep.solutions, sweep.histories)
    backlog = Backlog(plan, grid.rows, grid.columns, pending)
    with closing(Progress(int(pending.sum()))) as progress:
        compute(config, folder, study, code, backlog, _Sink(writer, progress))


class _Sink:
    def __init__(self, writer: StoreWriter, progress: Progress) -> None:
        self._writer, self._progress = writer, progress
        self._workers: list[dict[str, Any]] = []
        self._hosts: list[list[str]] = []

    def store(self, cells: list[Cell]) -> None:
        self._writer.write(cells)
        self._progress.advance(len(cells))

    def record(self, worker: dict[str, Any]) -> None:
        """Workers that are alike share one record, which lists their hosts."""
        host = worker.pop("host")
        if worker not in self._workers:
            self._workers.append(worker)
            self._hosts.append([])
        if host not in (hosts := self._hosts[self._workers.index(worker)]):
            hosts.append(host)
            pairs = zip(self._workers, self._hosts, strict=True)
            self._writer.update_run(workers=[kind | {"hosts": hosts} for kind, hosts in pairs])

    def show(self, note: str) -> None:
        self._writer.write([])  # raises if the disk has filled up meanwhile
        self._progress.note(note)


def _sum_up(root: Path, report: bool) -> None:
    # Imported late, so that the work does not wait for Matplotlib.
    from pipeline.analysis import summary_text
    from pipeline.report import write_report

    print(f"\n{summary_text(open_results(root))}\n", flush=True)
    if not report:
        return
    page = root.parent / "report.html"
    changed = max(
        file.stat().st_mtime_ns for file in (root / "status").iterdir() if file.name[0] != "."
    )
    try:
        if not page.exists() or page.stat().st_mtime_ns <= changed:
            write_report(root)
    except ValueError as error:
        log.warning("No report: %s", error)
    else:
        log.info(
            "The report is %s, and its figures are in %s.",
            _shown(page),
            _shown(page.with_name("figures")),
        )


def _shown(path: Path) -> str:
    return str(path.relative_to(os.getcwd()) if path.is_relative_to(os.getcwd()) else path)
