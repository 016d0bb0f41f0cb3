"""A million solves: the driver's memory, the store's files, resuming, and the driver's ceiling.

    python benchmarks/orchestration_scale.py [--quick]

The driver is one Python process, so it is at its ceiling when it uses one core. Its processor
time has two parts, measured apart: one for each result, and one for each worker that it tends.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from orchestration_jobs import sweep, variants

from pipeline import open_results

IDLE_WORKERS = 16


def grow(folder: Path, solves: int, solvers: int) -> float:
    """Print a line for a tenth of the solves and for all; return the driver's seconds a result."""
    runs = {}
    for count in (solves // 10, solves):
        job = (folder, f"{count}-{solvers}", count // solvers, f"noop,{variants(solvers)}")
        run, again = sweep(*job), sweep(*job)
        if open_results(folder / job[1])["solved"].sum() != count:
            raise SystemExit("Some solves are missing.")
        files = sum(path.is_file() for path in (folder / job[1] / "results.zarr").rglob("*"))
        memory = max(run.driver_memory, again.driver_memory)
        print(
            f"{count:>10,}{solvers:>9}{run.wall:>9.1f}{1e3 * run.wall / count:>12.3f}"
            f"{memory / 1e6:>11.0f}{files:>7}{again.wall:>10.1f}",
            flush=True,
        )
        runs[count] = run
    small, large = runs.values()
    print(f"{'':>10}cost a solve, large over small: {large.wall / small.wall / 10:.2f}")
    return (large.driver_cpu - small.driver_cpu) / (0.9 * solves)


def tending(folder: Path, workers: int) -> float:
    """The driver's load for each worker past two, with batches of a second.

    Batches lengthen on a large cluster, so this errs on the safe side.
    """
    few, many = (
        sweep(folder, f"idle{count}", 80 * count, "sleep,seconds:0.5", f"cluster.workers={count}")
        for count in (2, workers)
    )
    return (many.late_driver_load - few.late_driver_load) / (workers - 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tenth of the size")
    quick = parser.parse_args().quick
    solves, workers = (100_000, 6) if quick else (1_000_000, IDLE_WORKERS)
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        sweep(folder, "warm", 1, "noop")
        print("    solves  solvers   wall s  ms a solve  driver MB  files  resume s")
        per_result = {solvers: grow(folder, solves, solvers) for solvers in (10, 1)}
        per_worker = tending(folder, workers)

    print(f"\nEach further worker takes {per_worker:.2%} of the driver's core.")
    for solvers, seconds in per_result.items():
        fed = [f"{1 / (per_worker + seconds / solve):,.0f}" for solve in (0.001, 0.01, 1)]
        print(
            f"With {solvers} to an instance, the ceiling is {1 / seconds:,.0f} results a second: "
            f"{', '.join(fed)} workers at 1 ms, 10 ms and 1 s a solve."
        )


if __name__ == "__main__":
    main()
