"""Whether equal solvers get equal times: one function under three names, and a fourth added later.

    python benchmarks/fairness.py [N ...]

Fair wins look like throws of a three-sided die. A machine's speed drifts between runs, so the late
solver is added block by block, each right after the run of the three, and the median block counts.
"""

import io
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
from distributed import Client
from scipy import stats

import ncp
import pipeline

BLOCKS, SEEDS = 10, 200
TWINS = ["a", "b", "c"]


def solver(problem, tol):
    return ncp.solve(problem, tol=tol)


def times(client, n, block):
    """The times of one block, by instance, with a column for each twin and one for the late."""
    seeds = list(range(block * SEEDS, (block + 1) * SEEDS))
    quiet = io.StringIO()
    with tempfile.TemporaryDirectory() as out, redirect_stdout(quiet), redirect_stderr(quiet):
        for names in (TWINS, [*TWINS, "late"]):
            methods = [{"_target_": solver, "name": name} for name in names]
            keys = {"n": n, "seeds": seeds, "out": out, "cluster": client, "report": False}
            results = pipeline.run(problems="random_lcp", methods=methods, **keys)
        return results["time"].values


def main(sizes):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    print("| n | Wins of the three | p | Late over twin | Least and most of a block |")
    print("|--:|---|--:|--:|---|")
    with Client(n_workers=1, threads_per_worker=1, **loopback) as client:
        for n in sizes:
            blocks = np.array([times(client, n, block) for block in range(BLOCKS)])
            wins = np.bincount(blocks[..., :3].argmin(axis=2).ravel())
            ratios = np.median(blocks[..., 3:] / blocks[..., :3], axis=(1, 2))
            print(
                f"| {n} | {', '.join(map(str, wins))} | {stats.chisquare(wins).pvalue:.2f} "
                f"| {np.median(ratios):.3f} | {ratios.min():.2f} to {ratios.max():.2f} |"
            )


if __name__ == "__main__":
    main([int(n) for n in sys.argv[1:]] or [10, 50, 200])
