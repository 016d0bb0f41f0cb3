"""The cost of orchestration on two workers, beside xyzpy and Hydra's joblib launcher.

    pip install xyzpy hydra-joblib-launcher
    python benchmarks/orchestration.py [ROW ...] [--quick]

The rows are `overhead`, with a solver that does nothing, and those of `CASES`.

Every figure is of a whole command, with its start-up. The share in solvers is given by the wall
clock, and by processor time, which leaves out what the driver or a hypervisor takes from a solver.
"""

import argparse
import importlib.util
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from orchestration_jobs import sweep, variants

from pipeline import open_results

SOLVERS = 10
# Each with its instances for a second of solving, and its solver's options.
CASES = {
    "1ms": (f"1 ms, {SOLVERS} to an instance", 100, f"seconds:0.001,{variants(SOLVERS)}"),
    "1ms-alone": ("1 ms, 1 to an instance", 1000, "seconds:0.001"),
    "100ms": ("100 ms", 10, "seconds:0.1"),
    "mixed": ("0.2 ms, and two long neighbours", 1000, "seconds:0.0002,slow_seconds:{}"),
}

# The peers call a function that does nothing, and build, check and isolate nothing.
XYZPY = """
import sys, xyzpy
def noop(seed, variant):
    return 0.0
if __name__ == "__main__":
    seeds, solvers, batches = map(int, sys.argv[1:])
    grid = {"seed": range(seeds), "variant": range(solvers)}
    harvester = xyzpy.Harvester(xyzpy.Runner(noop, "time"), f"xyz{batches}.zarr", engine="zarr")
    if batches:
        crop = harvester.Crop(name="noop", num_batches=batches)
        crop.sow_combos(grid, verbosity=0)
        crop.grow_missing(num_workers=2, verbosity=0)
        crop.reap()
    else:
        harvester.harvest_combos(grid, num_workers=2, verbosity=0)
"""
HYDRA = """
import hydra
@hydra.main(version_base="1.3")
def noop(config):
    return 0.0
if __name__ == "__main__":
    noop()
"""


def peer(folder: Path, source: str, *arguments: object) -> float:
    (folder / "peer.py").write_text(source)
    started = time.perf_counter()
    command = [sys.executable, "peer.py", *map(str, arguments)]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if run.returncode:
        sys.exit(run.stderr)
    return time.perf_counter() - started


def overhead(folder: Path, solves: int) -> None:
    def show(name: str, count: int, wall: float) -> None:
        print(f"{name:<44}{count:>9,}{wall:>9.1f}{1e3 * wall / count:>12.3f}", flush=True)

    print(f"{'A solver that does nothing':<44}{'solves':>9}{'wall s':>9}{'ms a solve':>12}")
    for count in (SOLVERS, 1):
        run = sweep(folder, f"noop{count}", solves // count, f"noop,{variants(count)}")
        show(f"pipeline, {count} to an instance", solves, run.wall)
    if importlib.util.find_spec("xyzpy"):
        show("xyzpy, in 20 batches", solves, peer(folder, XYZPY, solves // SOLVERS, SOLVERS, 20))
        show("xyzpy, one by one", solves, peer(folder, XYZPY, solves // SOLVERS, SOLVERS, 0))
    else:
        print("xyzpy is not installed")
    if importlib.util.find_spec("hydra_plugins"):
        jobs = solves // 500
        launcher = ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
        show(
            "Hydra with joblib", jobs, peer(folder, HYDRA, "-m", *launcher, f"+seed=range({jobs})")
        )
    else:
        print("hydra-joblib-launcher is not installed")


def efficiency(folder: Path, rows: list[str], work: float) -> None:
    """Each row holds `work` seconds of solving."""
    fixed = sweep(folder, "fixed", 2, "noop").wall
    print(
        f"\nA sweep of two solves takes {fixed:.1f} s, which 'less start' takes off the wall time."
    )
    titles = "".join(f"{title:>12}" for title in ("in solvers", "less start", "by CPU time"))
    print(f"{'Solves of':<44}{'solves':>9}{'wall s':>9}{titles}")
    for row in rows:
        name, seeds, options = CASES[row]
        run = sweep(folder, row, round(seeds * work), f"spin,{options.format(0.4 * work)}")
        results = open_results(folder / row)
        wall, cpu = (results[clock].sum().item() / 2 for clock in ("time", "cpu_time"))
        shares = (wall / run.wall, wall / (run.wall - fixed), cpu / run.wall)
        columns = "".join(f"{share:>12.1%}" for share in shares)
        print(f"{name:<44}{results['time'].size:>9,}{run.wall:>9.1f}{columns}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tenth of the size")
    parser.add_argument("rows", nargs="*", metavar="ROW", default=["overhead", *CASES])
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - {"overhead", *CASES}:
        parser.error(f"there is no row {unknown.pop()}; choose from overhead, {', '.join(CASES)}")
    scale = 0.1 if arguments.quick else 1
    with TemporaryDirectory() as scratch:
        sweep(Path(scratch), "warm", 1, "noop")
        if "overhead" in arguments.rows:
            overhead(Path(scratch), round(100_000 * scale))
        if rows := [row for row in arguments.rows if row in CASES]:
            efficiency(Path(scratch), rows, 240 * scale)


if __name__ == "__main__":
    main()
