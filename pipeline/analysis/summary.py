"""A summary of each solver, and the paired comparison of two."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # it loads scipy.stats on first use, which spares the summary of a sweep a second
import xarray as xr

from pipeline.analysis.costs import Cost, CostTable, cost_table, measure_of
from pipeline.analysis.labels import as_grid, find_solvers, label_column, solver_names
from pipeline.analysis.profiles import check_confidence
from pipeline.analysis.style import is_built_in
from pipeline.store import CellStatus


def cause_name(code: int) -> str:
    """Why a cell with this status failed. One stored as solved fails only by a tighter rule."""
    return "tightened" if code == CellStatus.SOLVED else CellStatus(code).name.lower()


def summarize(
    results: xr.Dataset,
    cost: Cost = "time",
    *,
    floor: float | None = None,
    shift: float | None = None,
    penalty: float | None = None,
    confidence: float = 0.95,
) -> xr.Dataset:
    """For each solver: `solved`, its `share` with Wilson's interval (`lower`, `upper`), `wins`,
    the shifted geometric `mean`, the `median`, and `failures` by cause.

    Giving up must not look fast. So a failure is infinite in the median, and in the mean it costs
    `penalty`, by default twice the dearest success in the selection.
    """
    table = cost_table(results, cost, floor)
    total, solved = len(table.rows), table.solved.sum(axis=0)
    lower, upper = _wilson(solved / total, total, confidence)
    if shift is None:
        shift = measure_of(table.cost).shift
    elif not 0 <= shift < math.inf:
        raise ValueError(f"shift must be zero or more, not {shift}")
    if penalty is None:
        finite = table.costs[np.isfinite(table.costs)]
        penalty = 2 * max(float(finite.max()), table.floor) if finite.size else math.inf
    elif not penalty > 0:
        raise ValueError(f"penalty must be positive, not {penalty}")
    mean, median = np.full((2, len(table.names)), np.nan)
    for j in np.flatnonzero(~table.silent):
        known = table.costs[~np.isnan(table.costs[:, j]), j]
        charged = np.where(np.isinf(known), penalty, np.maximum(known, table.floor))
        mean[j] = np.exp(np.log(charged + shift).mean()) - shift
        median[j] = np.median(known)
    codes = np.unique(table.status[~table.solved])
    failures = np.zeros((len(table.names), len(codes)), dtype=int)
    for k, code in enumerate(codes):
        failures[:, k] = ((table.status == code) & ~table.solved).sum(axis=0)
    columns = {
        "solved": solved,
        "share": solved / total,
        "lower": lower,
        "upper": upper,
        "wins": (table.ratios <= 1).sum(axis=0),
        "mean": mean,
        "median": median,
    }
    return table.describe(
        {name: ("solver", values) for name, values in columns.items()}
        | {"failures": (("solver", "cause"), failures)},
        {"cause": np.array([cause_name(code) for code in codes.tolist()], dtype=object)},
        shift=shift,
        penalty=penalty,
        confidence=confidence,
        unsolved=int((~table.solved.any(axis=1)).sum()),
    )


def _wilson(share: np.ndarray, total: int, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    k = scipy.special.ndtri(check_confidence(confidence)) ** 2 / total
    centre = (share + k / 2) / (1 + k)
    half = np.sqrt(k * share * (1 - share) + k**2 / 4) / (1 + k)
    return np.where(share > 0, centre - half, 0.0), np.where(share < 1, centre + half, 1.0)


def best_first(summary: xr.Dataset) -> np.ndarray:
    """Positions of the solvers by successes, then by mean cost, then by name."""
    return np.lexsort((summary["solver"].values, summary["mean"].values, -summary["solved"].values))


def headline_solvers(results: xr.Dataset, cost: Cost = "time", limit: int = 8) -> list[int]:
    """Positions of few enough solvers for one plot, for use with ``results.isel(solver=...)``.

    These are all solvers if they fit, else the best of each method and θ, else the best of each
    method. The best solves most, at the lowest mean cost. So that noise in the times does not
    choose, a variant that solves no more than a built-in default must be a fifth cheaper.
    """
    results = as_grid(results)
    summary = summarize(results, cost)
    handicap = np.where(is_built_in(summary["style"].values), 0.8, 1.0)
    order = best_first(summary.assign(mean=summary["mean"] * handicap)).tolist()
    if len(order) <= limit:
        return sorted(order)
    methods = label_column(results, "method")
    thetas = label_column(results, "theta")

    def leaders(groups: list) -> list[int]:
        first: dict[object, int] = {}
        for j in order:
            first.setdefault(groups[j], j)
        return list(first.values())

    chosen = leaders(list(zip(methods, thetas, strict=True)))
    if len(chosen) > limit and len(set(methods)) > 1:
        chosen = leaders(methods)
    # A study of one method's variants would otherwise be left with a single curve.
    return sorted((chosen if len(chosen) > 1 else order)[:limit])


@dataclass(frozen=True)
class Comparison:
    """Solvers `a` and `b` on the same instances.

    `ratio` is the median of a's cost over b's where both succeed, and `interval` its
    distribution-free confidence interval. `p_value` is from the two-sided sign test on `a_better`
    against `b_better`, in which a success beats a failure.
    """

    a: str
    b: str
    cost: str
    both: int
    only_a: int
    only_b: int
    neither: int
    left_out: int
    a_better: int
    b_better: int
    ratio: float
    interval: tuple[float, float]
    confidence: float
    p_value: float

    def __str__(self) -> str:
        low, high = self.interval
        lines = [
            f"A = {self.a}, B = {self.b}",
            f"Solved by both {self.both:,}, only A {self.only_a:,}, only B {self.only_b:,}, "
            f"neither {self.neither:,}; left out {self.left_out:,}.",
            f"A is better on {self.a_better:,} and B on {self.b_better:,} "
            f"(sign test, p = {self.p_value:.2g}).",
        ]
        if not math.isnan(self.ratio):
            lines.append(
                f"Median A/B in {measure_of(self.cost).title}: {self.ratio:.3g} "
                f"({100 * self.confidence:g}% interval {low:.3g} to {high:.3g})."
            )
        return "\n".join(lines)


def compare(
    results: xr.Dataset,
    a: str,
    b: str,
    cost: Cost = "time",
    *,
    floor: float | None = None,
    confidence: float = 0.95,
) -> Comparison:
    """Compare two solvers, each given by enough words of its name, instance by instance."""
    if not isinstance(cost, str):
        results, cost = results.assign(cost=cost.variable), "cost"
    results = as_grid(results)
    names = solver_names(results)
    pair = [_one_solver(results, names, pattern) for pattern in (a, b)]
    if pair[0] == pair[1]:
        raise ValueError(f"{a!r} and {b!r} are the same solver")
    table = cost_table(results.isel(solver=pair), cost, floor)
    return _compare(table, names[pair[0]], names[pair[1]], confidence)


def _one_solver(results: xr.Dataset, names: list[str], pattern: str) -> int:
    found = [names.index(pattern)] if pattern in names else find_solvers(results, pattern)
    if len(found) > 1:
        raise ValueError(f"{pattern!r} fits several solvers: {', '.join(names[j] for j in found)}")
    return found[0]


def _compare(table: CostTable, a: str, b: str, confidence: float) -> Comparison:
    tail = check_confidence(confidence)
    (solved_a, solved_b), (cost_a, cost_b) = table.solved.T, np.maximum(table.costs, table.floor).T
    only_a, only_b = solved_a & ~solved_b, solved_b & ~solved_a
    a_better = int((only_a | (cost_a < cost_b)).sum())
    b_better = int((only_b | (cost_b < cost_a)).sum())
    measured = np.isfinite(cost_a) & np.isfinite(cost_b)
    ratios = np.sort(cost_a[measured] / cost_b[measured])
    # The median lies between the kth smallest and the kth largest, unless there are too few.
    k = int(scipy.stats.binom.ppf(tail, len(ratios), 0.5))
    decided = a_better + b_better
    return Comparison(
        a=a,
        b=b,
        cost=table.cost,
        both=int((solved_a & solved_b).sum()),
        only_a=int(only_a.sum()),
        only_b=int(only_b.sum()),
        neither=int((~solved_a & ~solved_b).sum()),
        left_out=table.left_out,
        a_better=a_better,
        b_better=b_better,
        ratio=float(np.median(ratios)) if len(ratios) else math.nan,
        interval=(float(ratios[k - 1]), float(ratios[-k])) if k else (0.0, math.inf),
        confidence=confidence,
        p_value=float(scipy.stats.binomtest(a_better, decided).pvalue) if decided else 1.0,
    )
