"""Performance, nested and budget profiles.

With t(p, s) the cost of solver s on instance p, infinite for a failure, Dolan and Moré's profile is

    ρ_s(τ) = #{p : t(p, s) <= τ min_s' t(p, s')} / #{p}.

Failures stay in the denominator, and ρ_s(1) counts a tie for all who tie.
"""

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from pipeline.analysis.costs import Cost, CostTable, cost_table

# More steps than this cannot be told apart in a figure.
MAX_STEPS = 2000


def performance_profile(
    results: xr.Dataset,
    cost: Cost = "time",
    *,
    tau: ArrayLike | None = None,
    floor: float | None = None,
    confidence: float = 0.95,
) -> xr.Dataset:
    """The share of instances that each solver solves within a factor τ of the best in `results`.

    Returns `share` with its bootstrap band `lower` and `upper`, on (solver, tau). By default τ
    runs over every step of the curves, or over 2,000 points if there are more; `share` is exact
    at each. Costs below `floor` count as `floor`.
    """
    return _profile(cost_table(results, cost, floor), tau, confidence)


def nested_profiles(
    results: xr.Dataset,
    cost: Cost = "time",
    *,
    floor: float | None = None,
    confidence: float = 0.95,
) -> list[xr.Dataset]:
    """Gould and Scott's series of profiles, each without the winner of the one before.

    Each names in its attribute `best` the solver with the most wins, so the series ranks the
    solvers. All are over the same instances, and the last compares two solvers.
    """
    table = cost_table(results, cost, floor)
    series = [_profile(table, None, confidence)]
    while (~table.silent).sum() > 2:
        best = table.names.index(series[-1].attrs["best"])
        table = table.columns([j for j in range(len(table.names)) if j != best])
        series.append(_profile(table, None, confidence))
    return series


def budget_profile(
    results: xr.Dataset,
    cost: Cost = "time",
    *,
    budget: ArrayLike | None = None,
    floor: float | None = None,
    confidence: float = 0.95,
) -> xr.Dataset:
    """The share of instances that each solver solves at a cost of at most `budget`.

    Returns `share`, `lower` and `upper` on (solver, budget). No curve depends on another solver.
    """
    table = cost_table(results, cost, floor)
    if budget is None:
        budget = _steps(np.maximum(table.costs, table.floor), default=table.floor or 1.0)
    return _curves(table, table.costs, "budget", budget, confidence)


def check_confidence(confidence: float) -> float:
    """The probability in each tail of a two-sided interval."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}")
    return (1 - confidence) / 2


def _profile(table: CostTable, tau: ArrayLike | None, confidence: float) -> xr.Dataset:
    if tau is None:
        tau = _steps(table.ratios, default=1.0)
    profile = _curves(table, table.ratios, "tau", tau, confidence)
    silent = table.silent
    best = min(table.ranking(), key=lambda j: bool(silent[j]))
    return profile.assign_attrs(best=table.names[best])


def _steps(values: np.ndarray, default: float) -> np.ndarray:
    """Where the curves rise; if that is too often, points spread evenly in rank and in log."""
    steps = np.unique(values[np.isfinite(values)])
    if len(steps) == 0:
        return np.array([default])
    if len(steps) <= MAX_STEPS:
        return steps
    by_rank = steps[np.linspace(0, len(steps) - 1, MAX_STEPS // 2).astype(int)]
    return np.union1d(by_rank, np.geomspace(steps[0], steps[-1], MAX_STEPS // 2)[1:-1])


def _curves(
    table: CostTable, values: np.ndarray, axis: str, points: ArrayLike, confidence: float
) -> xr.Dataset:
    tail = check_confidence(confidence)
    points = np.atleast_1d(np.asarray(points, dtype=float))
    total = len(values)
    counts = np.array(
        [np.searchsorted(np.sort(v[np.isfinite(v)]), points, side="right") for v in values.T]
    )
    # A ratio belongs to its instance, so resampling instances makes each count binomial. Its
    # quantiles are the percentile bootstrap with infinitely many resamples: exact, and at no cost.
    distinct, where = np.unique(counts, return_inverse=True)
    band = scipy.stats.binom.ppf([[tail], [1 - tail]], total, distinct / total)
    scale = np.where(table.silent, np.nan, total)[:, None]
    curves = {"share": counts, "lower": band[0][where], "upper": band[1][where]}
    return table.describe(
        {name: (("solver", axis), curve / scale) for name, curve in curves.items()}
        | {"solved": ("solver", table.solved.sum(axis=0))},
        {axis: points},
        confidence=confidence,
    )
