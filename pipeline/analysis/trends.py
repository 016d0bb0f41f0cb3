"""How cost grows with size, and how a method fares over θ × ε × n."""

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from ncp.suggest import unknown
from pipeline.analysis.costs import Cost, cost_table
from pipeline.analysis.labels import as_grid, family_names, label_column


def scaling(results: xr.Dataset, cost: Cost = "time", *, floor: float | None = None) -> xr.Dataset:
    """The `median` cost on (problem, solver, n), and the fit ``prefactor * n**exponent`` to it.

    A failure is an infinite cost, so a size at which half of the solves fail has an infinite
    median and no part in the fit. The fit is by least squares on the logarithms; `stderr` is the
    exponent's standard error. A fit needs three sizes, since any two lie on a line, and is NaN
    with fewer. Problems with one size are left out.
    """
    table = cost_table(results, cost, floor)
    results = as_grid(results)
    sizes = results["n"].values[table.rows]
    families = np.array(family_names(results), dtype=object)[table.rows]
    frame = pd.DataFrame({"problem": families, "n": sizes}).query("n > 0")
    frame = frame[frame.groupby("problem")["n"].transform("nunique") > 1]
    (family, problems), (size, ns) = frame["problem"].factorize(), frame["n"].factorize(sort=True)
    median = np.full((len(problems), len(table.names), len(ns)), np.nan)
    medians = pd.DataFrame(table.costs[frame.index]).groupby([family, size]).median()
    median[medians.index.get_level_values(0), :, medians.index.get_level_values(1)] = medians
    median[:, table.silent] = np.nan
    fits = np.full((3, *median.shape[:2]), np.nan)
    for p, j in np.ndindex(*median.shape[:2]):
        usable = np.isfinite(median[p, j])
        if usable.sum() >= 3:
            floored = np.maximum(median[p, j, usable], table.floor)
            line = scipy.stats.linregress(np.log(ns)[usable], np.log(floored))
            fits[:, p, j] = line.slope, np.nan_to_num(line.stderr), np.exp(line.intercept)
    fitted = zip(("exponent", "stderr", "prefactor"), fits, strict=True)
    return table.describe(
        {"median": (("problem", "solver", "n"), median)}
        | {name: (("problem", "solver"), values) for name, values in fitted},
        {"problem": np.array(problems, dtype=object), "n": np.array(ns)},
    )


def parameter_grid(
    results: xr.Dataset, method: str = "algorithm1", cost: Cost = "iterations"
) -> xr.Dataset:
    """The `share` solved, and the `median` cost of the successes, on (theta, epsilon, n).

    Each cell pools the `instances` of that size in the selection, whatever their problem. For a
    method that lacks θ or ε, that axis has the one label "" or NaN.
    """
    if not isinstance(cost, str):
        results, cost = results.assign(cost=cost.variable), "cost"
    results = as_grid(results)
    methods = label_column(results, "method")
    if method not in methods:
        raise ValueError(unknown("method", method, list(dict.fromkeys(methods))))
    results = results.isel(solver=[j for j, name in enumerate(methods) if name == method])
    # No ratio is taken here, so any floor will do.
    table = cost_table(results, cost, floor=1.0)
    row, thetas = pd.factorize(np.array(label_column(results, "theta"), dtype=object))
    epsilons, column = np.unique(results["epsilon"].values.astype(float), return_inverse=True)
    if len(set(zip(row, column, strict=True))) < len(row):
        raise ValueError(
            f"{method} varies in more than theta and epsilon ({', '.join(table.names)}); "
            "select one value of each other option"
        )
    sizes = results["n"].values[table.rows]
    ns, instances = np.unique(sizes, return_counts=True)
    share, median = np.full((2, len(thetas), len(epsilons), len(ns)), np.nan)
    for k, n in enumerate(ns):
        solved, costs = table.solved[sizes == n], table.costs[sizes == n]
        share[row, column, k] = solved.mean(axis=0)
        median[row, column, k] = pd.DataFrame(np.where(solved, costs, np.nan)).median()
    dims = ("theta", "epsilon", "n")
    return xr.Dataset(
        {"share": (dims, share), "median": (dims, median), "instances": ("n", instances)},
        {"theta": thetas, "epsilon": epsilons, "n": ns},
        {
            "method": method,
            "cost": table.cost,
            "instances": len(table.rows),
            "left_out": table.left_out,
        },
    )
