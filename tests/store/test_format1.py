"""A study of format 1 stays readable and extensible. Never regenerate format1.zip.

It was written on Python 3.11 by `python -m pipeline` with `SWEEP`, first for one seed and then
for two. Only the host's name was replaced.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ncp
import pipeline

SWEEP = [
    "+sweep=random_lcp",
    "sweep.problems=[random_lcp,two_salts]",
    "sweep.n=[4,6]",
    "sweep.methods=[algorithm1,newton_min,projection]",
    "sweep.theta=[rational,exponential]",
    "sweep.epsilon=1e-9",
    "sweep.max_iter=40",
    "sweep.time_limit=60",
    "sweep.solutions=true",
    "sweep.histories=true",
    "cluster=serial",
    "report=false",
]


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format1.zip"), tmp_path / "study")
    return tmp_path / "study"


def test_it_opens_whole(folder):
    for results in (pipeline.open_results(folder), xr.open_zarr(folder / "results.zarr").load()):
        assert results.n.values.tolist() == [4, 6, 5, 4, 6]
        assert results.theta.values.tolist() == ["rational", "exponential", "", ""]
        assert results.status.values.tolist() == [[1, 1, 1, 5]] * 5
        assert results.iterations.values[1].tolist() == [18, 13, 3, 40]
        assert results.run.values[:, 0].tolist() == [0, 0, 0, 1, 1]
        assert (results.solved == (results.residual <= results.settings["tol"])).all()


def test_its_solutions_solve_the_instances_that_its_labels_name_today(folder):
    traces = list(pipeline.iter_traces(folder, problem="random_lcp", method="algorithm1"))
    assert len(traces) == 8
    for trace in traces:
        problem = ncp.problems.get("random_lcp", n=trace.labels["n"], seed=trace.labels["seed"])
        assert ncp.residual(problem, trace.x) < 1e-8
        assert trace.history.residual[-1] <= 1e-9


def test_the_command_extends_it_and_computes_nothing_twice(folder):
    before = pipeline.open_results(folder).load()
    command = [sys.executable, "-m", "pipeline", *SWEEP, "sweep.seeds=3", "out=study"]
    subprocess.run(command, cwd=folder.parent, check=True)
    after = pipeline.open_results(folder)
    assert after.sizes == {"instance": 7, "solver": 4}
    assert (after.sel(seed=2).run == 2).all()
    for name in before.data_vars:
        np.testing.assert_array_equal(after[name][:5], before[name])
