"""Millions of solves: the driver's memory and time, the store's files, and resuming.

    python benchmarks/orchestration_scale.py [--solves 1e7] [--solvers 10 1]

The solver does nothing. The driver is one Python process, so its ceiling is the number of results
that it can take in a second of its processor time, here with its start and its summary counted in.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from orchestration_jobs import sweep, variants

from pipeline import open_results


def grow(folder: Path, solves: int, solvers: int) -> None:
    job = (folder, f"{solves}-{solvers}", solves // solvers, f"noop,{variants(solvers)}")
    run, again = sweep(*job), sweep(*job)
    if open_results(folder / job[1])["solved"].sum() != solves:
        raise SystemExit("Some solves are missing.")
    files = sum(path.is_file() for path in (folder / job[1] / "results.zarr").rglob("*"))
    memory = max(run.driver_memory, again.driver_memory)
    print(
        f"{solves:>10,}{solvers:>9}{run.wall:>9.1f}{1e3 * run.wall / solves:>12.3f}"
        f"{memory / 1e6:>11.0f}{files:>7}{again.wall:>10.1f}{solves / run.driver_cpu:>12,.0f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solves", type=float, default=1e6)
    parser.add_argument("--solvers", type=int, nargs="+", default=[10, 1], help="to an instance")
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        sweep(Path(scratch), "warm", 1, "noop")
        print("    solves  solvers   wall s  ms a solve  driver MB  files  resume s  ceiling /s")
        for solvers in arguments.solvers:
            grow(Path(scratch), round(arguments.solves), solvers)


if __name__ == "__main__":
    main()
