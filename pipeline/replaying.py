"""Solving one stored cell again, with its iterations printed."""

import os
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from threadpoolctl import threadpool_limits

import ncp
from pipeline.execution.worker.bench import as_result, guarded_copy
from pipeline.plan.files import content_of
from pipeline.plan.recipes import Recipe, build_problem, build_solver, search_working_folder
from pipeline.store import CellStatus, open_results
from pipeline.store.indexing import require_one_cell
from pipeline.store.schema import DIMS

_APART = """
import faulthandler, pickle, sys
file, seconds, *sys.path = sys.argv[1:]
from pipeline.replaying import _solve
with open(file, "r+b") as exchange:
    arguments = pickle.load(exchange)
    if float(seconds):
        faulthandler.dump_traceback_later(float(seconds), exit=True)
    result = _solve(*arguments)
    exchange.seek(0)
    pickle.dump(result, exchange)
"""
_EXTRA_SECONDS = 5.0  # for imports and printing


def replay(path: str | os.PathLike[str], /, **labels: Any) -> ncp.Result:
    """Solve the one cell that the labels select, as the sweep did, and print each iteration.

    An error is raised again, with its traceback. A cell that crashed or had to be killed runs in
    a process of its own; if it does so again, the place is printed and RuntimeError is raised.
    The store is not changed. This imports and calls the `_target_` functions that the cell names,
    so replay only studies that you trust.
    """
    cell = open_results(path).sel(labels)
    require_one_cell(cell)
    status, message = CellStatus(cell["status"].item()), cell["message"].item()
    print(f"Stored: {status.name.lower()}" + (f" ({message})" if message else ""))
    problem, solver = (Recipe.from_json(cell[f"{dim}_spec"].item()) for dim in DIMS)
    arguments = (problem, int(cell["seed"].item()), solver, cell.attrs["settings"])
    search_working_folder()
    if status == CellStatus.CRASHED or (status == CellStatus.TIMEOUT and message):
        return _solve_apart(arguments, cell.attrs["settings"]["time_limit"])
    return _solve(*arguments)


def _solve(instance: Recipe, seed: int, solver: Recipe, settings: dict[str, Any]) -> ncp.Result:
    offered = {key: settings[key] for key in ("tol", "max_iter", "time_limit")}
    content = content_of(instance) if instance.kind == "file" else b""
    solve = build_solver(solver, offered | {"history": True, "callback": print})
    with threadpool_limits(settings["threads"]):
        problem = build_problem(instance, seed, content)
        result = as_result(solve(guarded_copy(problem)))
        result = replace(result, residual=ncp.residual(problem, result.x))
    if result.residual <= settings["tol"]:
        result = replace(result, status=ncp.Status.SOLVED)
    elif result.success:
        message = "The solver returned an x that is no solution."
        result = replace(result, status=ncp.Status.STALLED, message=message)
    print(f"Replayed: residual {result.residual:.3g}. {result.message}".rstrip())
    return result


def _solve_apart(arguments: tuple, time_limit: float | None) -> ncp.Result:
    seconds = time_limit + _EXTRA_SECONDS if time_limit else 0
    with TemporaryDirectory() as scratch:
        file = Path(scratch, "exchange")
        file.write_bytes(pickle.dumps(arguments))
        command = [
            sys.executable,
            "-u",
            "-X",
            "faulthandler",
            "-c",
            _APART,
            str(file),
            str(seconds),
        ]
        with subprocess.Popen(
            [*command, *sys.path],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        ) as process:
            for line in process.stdout or ():
                print(line, end="")
        if process.returncode:
            raise RuntimeError("The solve crashed or hung again, at the place printed above.")
        return pickle.loads(file.read_bytes())
