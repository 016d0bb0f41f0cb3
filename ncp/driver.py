"""The one loop behind every method: limits, history, callbacks and the stopping test."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ncp import checks, methods
from ncp.model import Iterates, Original, Point, Work
from ncp.problem import Problem, require_problem
from ncp.result import ADVICE, History, Iteration, Result, Status
from ncp.rounding import at_rounding_level

Callback = Callable[[Iteration], object]


def solve(
    problem: Problem,
    method: str = "auto",
    *,
    tol: float = 1e-9,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    history: bool = False,
    **options: Any,
) -> Result:
    """Solve a complementarity problem, until `ncp.residual(problem, x) <= tol`.

    `max_iter` defaults to the method's own limit. `time_limit` is in seconds, and is checked
    between iterations. `callback` is called with each `Iteration`, and stops the solve by
    returning True. `options` go to the method. Bad input raises ValueError; a failure to converge
    is reported in the result.

    >>> import ncp
    >>> result = ncp.solve(ncp.LCP([[2, 1], [1, 2]], [-4, 1]))
    >>> result.success, result.x.round(9)
    (True, array([2., 0.]))
    """
    require_problem(problem)
    checks.number("tol", tol, closed=True)
    if max_iter is not None:
        checks.integer("max_iter", max_iter, 0)
    if time_limit is None:
        time_limit = math.inf
    elif time_limit != math.inf:
        checks.number("time_limit", time_limit, closed=True)
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function or None, not {type(callback).__name__}")
    solver = methods.configure(method, **options)

    if max_iter is None:
        max_iter = solver.max_iter
    unseen = Point(problem.x0, problem.x0)
    work = Work(tol, max_iter, time.perf_counter() + time_limit, best=unseen)
    model = Original(problem, work)
    run = _Run(model, callback, solver.ends_in_box)
    # Trial points may overflow or leave the domain of F. The methods test for that themselves.
    with np.errstate(all="ignore"):
        status = run.follow(solver.iterate(model))
        if status in _UNEXPLAINED and at_rounding_level(model):
            status = Status.ROUNDING

    message = ADVICE[status]
    if status in (Status.STALLED, Status.SINGULAR, Status.DIVERGED) and method != "auto":
        message += ' The method "auto" is more robust.'
    return Result(
        x=work.best.x.copy(),
        status=status,
        message=message,
        residual=run.least,
        nit=run.k,
        nfev=work.nfev,
        njev=work.njev,
        nfact=work.nfact,
        r=float(work.best.r),
        history=History(*np.array(run.rows).T) if history else None,
    )


_UNEXPLAINED = (Status.STALLED, Status.SINGULAR, Status.MAX_ITER)


class _Run:
    def __init__(self, model: Original, callback: Callback | None, clip: bool) -> None:
        self.model, self.work, self.callback, self.clip = model, model.work, callback, clip
        self.k = 0
        self.rows: list[tuple[float, float, float, float]] = []
        self.least = math.nan

    def follow(self, iterates: Iterates) -> Status:
        try:
            status = None
            while status is None:
                status = self._visit(next(iterates))
        except StopIteration as end:
            return end.value
        return status

    def _visit(self, point: Point) -> Status | None:
        first = not self.rows
        if not first:
            self.k += point.iterations
        residual = self.model.box.residual(point.x, point.F)
        if self.clip and residual <= self.work.tol:
            point, residual = self._clipped(point, residual)
        row = (residual, float(point.merit), float(point.r), float(point.step))
        self.rows.append(row)
        if first or residual < self.least:
            self.work.best, self.least = point, residual
        stop = self.callback and self.callback(Iteration(self.k, point.x.copy(), *row, point.stage))
        if residual <= self.work.tol:
            return Status.SOLVED
        if math.isnan(residual):
            return Status.UNDEFINED if first else Status.DIVERGED
        if stop is True or stop is np.True_:
            return Status.STOPPED
        if self.k >= self.work.max_iter:
            return Status.MAX_ITER
        if time.perf_counter() >= self.work.deadline:
            return Status.TIME_LIMIT
        return None

    def _clipped(self, point: Point, residual: float) -> tuple[Point, float]:
        x = self.model.box.project(point.x)
        if (x != point.x).any():
            F = self.model.F(x)
            if (clipped := self.model.box.residual(x, F)) <= self.work.tol:
                return point._replace(x=x, F=F), clipped
        return point, residual
