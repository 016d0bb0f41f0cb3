"""Building an instance once, and timing and judging each solver on it."""

import math
import time
import traceback
from bdb import BdbQuit
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import ncp
from pipeline.errors import describe
from pipeline.execution.messages import Kind
from pipeline.plan.recipes import Recipe, build_problem, build_solver
from pipeline.store.schema import HISTORY, Cell, CellStatus

SHORT_SECONDS = 1.0  # a longer solve is timed once, whatever `repeats` is
BUILD_SECONDS = 600.0  # at least; a longer time limit holds for building too
WARM_UP_SECONDS = (10.0, 120.0)  # the time limit, kept within these
_OWN_CODE = tuple(str(Path(file).parent) for file in (ncp.__file__, Path(__file__).parents[1]))


@dataclass(frozen=True)
class Study:
    """The solvers by their columns in the store, and the terms on which they all run."""

    solvers: dict[int, Recipe]
    tol: float
    max_iter: int | None
    time_limit: float | None
    repeats: int
    solutions: bool
    histories: bool


class Item(NamedTuple):
    """An instance and the solvers that it still needs."""

    row: int
    recipe: Recipe
    seed: int
    columns: tuple[int, ...]
    content: bytes = b""


Announce = Callable[[Kind, int, int, float], object]


class Bench:
    """Runs items in this process. `announce` hears of each step, and of the seconds it may take."""

    def __init__(self, study: Study, announce: Announce = lambda *step: None) -> None:
        self._study, self._announce = study, announce
        self._limit = study.time_limit or math.inf
        offered = {key: getattr(study, key) for key in ("tol", "max_iter", "time_limit")}
        offered |= {"history": study.histories, "callback": None}
        self._solvers = {j: build_solver(recipe, offered) for j, recipe in study.solvers.items()}
        self._warm: set[tuple[int, str]] = set()
        self.stay_cold: frozenset[int] = frozenset()  # columns whose warm-up has killed a child

    def run(self, item: Item) -> Iterator[Cell]:
        self._announce(Kind.BUILD, item.row, -1, max(self._limit, BUILD_SECONDS))
        started = time.perf_counter()
        try:
            problem = build_problem(item.recipe, item.seed, item.content)
        except (Exception, SystemExit) as error:
            message = f"building the problem: {_explain(error)}"
            yield from (Cell(item.row, j, CellStatus.ERROR, message=message) for j in item.columns)
            return
        # A solver that heeds the limit gets time to stop; copying and judging take some as well.
        allowed = 1.1 * self._limit + 1 + time.perf_counter() - started
        form = _form(problem)
        for column in item.columns:
            if (column, form) not in self._warm and column not in self.stay_cold:
                self._warm_up(item.row, column, form)
            try:
                cell = self._solve(item.row, column, problem, allowed)
            except (Exception, SystemExit) as error:
                cell = Cell(item.row, column, CellStatus.ERROR, message=_explain(error))
            yield cell

    def _warm_up(self, row: int, column: int, form: str) -> None:
        """Pay for imports and compilation on a small problem of the same form."""
        self._warm.add((column, form))
        least, most = WARM_UP_SECONDS
        is_own = self._study.solvers[column].kind == "target"
        self._announce(
            Kind.WARM_UP, row, column, np.clip(self._limit, least if is_own else most, most)
        )
        try:
            self._solvers[column](_small_problem(form))
        except BdbQuit:
            raise KeyboardInterrupt from None
        except (Exception, SystemExit):
            return  # a solver need not take any problem but the study's

    def _solve(self, row: int, column: int, problem: ncp.Problem, allowed: float) -> Cell:
        solver, is_own = self._solvers[column], self._study.solvers[column].kind == "target"
        best = None
        for _ in range(self._study.repeats):
            self._announce(Kind.SOLVE, row, column, allowed)
            given = guarded_copy(problem) if is_own else problem
            cpu, wall = time.process_time(), time.perf_counter()
            answer = solver(given)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            if best is None:
                best = self._judge(Cell(row, column, 0, wall, cpu), problem, answer)
            elif wall < best.time:
                best = best._replace(time=wall, cpu_time=cpu)
            if best.time > SHORT_SECONDS:
                break
        assert best is not None
        if best.time > self._limit:
            return best._replace(status=CellStatus.TIMEOUT, message="")
        return best

    def _judge(self, timed: Cell, problem: ncp.Problem, answer: Any) -> Cell:
        """Whether it is solved is recomputed from x and the untouched problem."""
        result = as_result(answer)
        measures = ncp.measures(problem, result.x)
        status, message = CellStatus.SOLVED, ""
        if not measures.residual <= self._study.tol:
            status = _FAILURES[result.status]
            if status == CellStatus.WRONG:
                message = f"the x returned has residual {measures.residual:.3g}"
            elif self._study.solvers[timed.column].kind == "target":
                message = str(result.message)
        x = np.array(result.x, float).ravel() if self._study.solutions else None
        history = None
        if self._study.histories and result.history is not None:
            history = np.array([getattr(result.history, name) for name in HISTORY], float).T
            history = history.reshape(-1, len(HISTORY))
        numbers = (result.nit, result.nfev, result.njev, result.nfact, *measures, result.r)
        return Cell(*timed[:2], status, *timed[3:5], *map(float, numbers), message, x, history)


_FAILURES = {
    status: CellStatus[{"SOLVED": "WRONG", "TIME_LIMIT": "TIMEOUT"}.get(status.name, status.name)]
    for status in ncp.Status
}


def as_result(answer: Any) -> ncp.Result:
    """What a solver returned, which may be a bare x or SciPy's result, as a claim of success."""
    if isinstance(answer, ncp.Result):
        return answer
    if answer is None or (isinstance(answer, tuple) and any(map(np.ndim, answer))):
        kind = "None" if answer is None else "several values"
        raise ValueError(f"the solver returned {kind}; it must return x or an ncp.Result")
    counts: dict[str, Any] = {name: getattr(answer, name, -1) for name in ("nit", "nfev", "njev")}
    return ncp.Result(x=getattr(answer, "x", answer), status=ncp.Status.SOLVED, **counts)


def guarded_copy(problem: ncp.Problem) -> ncp.Problem:
    """A problem that shares no array with the original, even through the values of F and jac."""
    twin = object.__new__(type(problem))
    fields = vars(twin)
    for name, value in vars(problem).items():
        is_function = name in ("F", "jac") and value is not None
        fields[name] = _returning_copies(value) if is_function else _copied(value)
    return twin


def _copied(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy(order="K")
    return value.copy() if sparse.issparse(value) else value


def _returning_copies(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: _copied(function(x))


def _form(problem: ncp.Problem) -> str:
    if isinstance(problem, ncp.NCP):
        return "nonlinear"
    return "dense" if isinstance(problem.M, np.ndarray) else "sparse"


def _small_problem(form: str) -> ncp.Problem:
    M = 4 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    q = np.array([-1.0, 2, -3, 1, -2, 4])
    if form == "nonlinear":
        return ncp.NCP(
            lambda x: M @ x + q + np.arctan(x), np.ones(6), lambda x: M + np.diag(1 / (1 + x * x))
        )
    return ncp.LCP(M if form == "dense" else sparse.csr_array(M), q)


def _explain(error: BaseException) -> str:
    """The error, with the last line of the user's code that it passed through."""
    if isinstance(error, BdbQuit):  # `q` in the debugger stops the sweep
        raise KeyboardInterrupt from None
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        file = frame.f_code.co_filename
        if not file.startswith((*_OWN_CODE, "<")) and "site-packages" not in file:
            return f"{describe(error)} ({Path(file).name}, line {line})"
    return describe(error)
