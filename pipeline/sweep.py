"""One run of a sweep: extend the store, compute what is pending, and sum up."""

import logging
from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.config.clusters import Batch
from pipeline.config.schema import Config
from pipeline.errors import SweepError
from pipeline.execution import provenance
from pipeline.execution.clusters.job_scripts import job_script
from pipeline.execution.driver.compute import compute
from pipeline.execution.shipping import gather_code
from pipeline.logs import log_to_file
from pipeline.plan.grid import Plan
from pipeline.plan.work import Work, find_work
from pipeline.progress import counted
from pipeline.store import CellStatus, StoreWriter, open_results, preview
from pipeline.store.location import is_vacant, locate

log = logging.getLogger(__name__)

LOG_NAME = "pipeline.log"
_REPORT_FILES = ("report.html", "results.csv", "figures", "tables")
_FAULTS = {CellStatus.ERROR, CellStatus.CRASHED}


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
        work = find_work(plan, grid, config.retry)
        log.info("%s: %s", _shown(root.parent), work.tally())
        computed = (
            compute(config, work, code, writer, root.parent) if work.pending.any() else Counter()
        )
        _sum_up(root, config.report)
        return _is_sound(work, computed)


def _refuse_foreign_files(root: Path) -> None:
    if is_vacant(root) and not (root.parent / LOG_NAME).exists():
        for name in _REPORT_FILES:
            if (root.parent / name).exists():
                raise SweepError(
                    f"{root.parent} is not a study, and the report would overwrite its {name}. "
                    "Choose another folder with out=."
                )


def _print_preview(config: Config, plan: Plan, root: Path) -> None:
    grid = preview(root, config.sweep.settings, plan.instance_entries(), plan.solver_entries())
    work = find_work(plan, grid, config.retry)
    lines = [f"{_shown(root.parent)}: {work.tally()}", *work.breakdown()]
    if isinstance(config.cluster, Batch):
        script = job_script(config.cluster, config.sweep.threads, root.parent)
        lines += ["\nThe script of a job:\n", script.strip()]
    print(*lines, sep="\n")


def _sum_up(root: Path, report: bool) -> None:
    # Imported late, so that the work does not wait for Matplotlib.
    from pipeline.analysis import summary_text

    print(f"\n{summary_text(open_results(root))}\n", flush=True)
    if not report:
        return
    from pipeline.report import write_report

    page = root.parent / "report.html"
    changed = max(chunk.stat().st_mtime_ns for chunk in (root / "status").glob("[0-9]*"))
    try:
        if not page.exists() or page.stat().st_mtime_ns <= changed:
            write_report(root)
    except ValueError as error:
        log.warning("No report: %s", error)
    else:
        log.info("The report is %s, beside its figures and tables.", _shown(page))


def _is_sound(work: Work, computed: Counter[int]) -> bool:
    if left := work.pending.sum() - computed.total():
        log.error("error: %s still pending; the same command tries again.", counted(left, "solve"))
        return False
    statuses = {*computed, *np.unique(work.grid.status[work.kept]).tolist()}
    if statuses <= _FAULTS:
        log.error("error: every solve raised or crashed. Once that is mended, add retry=true.")
        return False
    if statuses & _FAULTS:
        log.info("Errors and crashes stay stored. Once mended, add 'retry=[error,crashed]'.")
    return True


def _shown(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
