"""A study with its solvers under the paper's names."""

from pathlib import Path

import xarray as xr

from pipeline.analysis import solver_names
from pipeline.store import open_results

_NAMES = {
    "algorithm1 theta=rational epsilon=1e-9": "Algorithm 1 (θ₁)",
    "algorithm1 theta=exponential epsilon=1e-9": "Algorithm 1 (θ₂)",
    "newton_min": "Min-Alg",
    "fischer_burmeister": "FB-Alg",
    "interior_point": "IPM-Alg",
}


def open_named(study: Path) -> xr.Dataset:
    """The results, in which a solver that the paper lacks keeps its usual name."""
    results = open_results(study)
    # The start of Table 2 makes no other method of Algorithm 1.
    names = [name.removesuffix(" z0=1") for name in solver_names(results)]
    return results.assign_coords(solver=[_NAMES.get(name, name) for name in names])
