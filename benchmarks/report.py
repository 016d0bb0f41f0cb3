"""The report of 1,000,000 solves: its time, its memory and the size of its page.

The study is synthetic, with costs of full precision, which compress worse than real ones.
"""

import argparse
import itertools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from pipeline.store import Cell, CellStatus, StoreWriter

SIZES = (10, 50, 100, 200)
SOLVERS = [
    *({"method": name} for name in ("auto", "newton_min", "fischer_burmeister", "interior_point")),
    *({"method": "smoothing", "theta": theta} for theta in ("rational", "exponential")),
    *(
        {"method": "algorithm1", "theta": theta, "epsilon": epsilon}
        for theta, epsilon in itertools.product(("rational", "exponential"), (1e-9, 1e-3, 1.0))
    ),
]


def write_study(folder: Path, seeds: int) -> None:
    rng = np.random.default_rng(0)
    labels = [{"problem": "synthetic", "n": n, "seed": s} for n in SIZES for s in range(seeds)]
    with StoreWriter(folder, {"tol": 1e-9}, {"started": "now"}) as writer:
        grid = writer.extend([(each, "{}") for each in labels], [(each, "{}") for each in SOLVERS])
        for row, instance in zip(grid.rows.tolist(), labels, strict=True):
            steps = 1 + rng.poisson(5 + 2 * grid.columns)
            seconds = steps * 1e-6 * instance["n"] ** 1.5 * rng.lognormal(0, 0.5, len(steps))
            failed = rng.random(len(steps)) < 0.02 * grid.columns
            status = np.where(failed, CellStatus.STALLED, CellStatus.SOLVED)
            counts = (steps, steps + rng.poisson(steps), steps, steps)
            fields = (grid.columns, status, seconds, 0.99 * seconds, *counts)
            fields += tuple(1e-9 * rng.random((4, len(steps))))
            writer.write([Cell(row, *cell) for cell in zip(*fields, strict=True)])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100,000 solves")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the study in this folder")
    options = parser.parse_args()
    seeds = -(-(10**5 if options.quick else 10**6) // (len(SIZES) * len(SOLVERS)))
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        # In another process, since a child's peak memory starts from that of its parent.
        writing = multiprocessing.Process(target=write_study, args=(folder, seeds))
        writing.start()
        writing.join()
        start = time.perf_counter()
        child = subprocess.Popen([sys.executable, "-m", "pipeline.report", str(folder)])
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            return 1
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        figures = [
            ("wall time", time.perf_counter() - start, 60, "s"),
            ("peak memory", peak / 1e9, 2, "GB"),
            ("page", (folder / "report.html").stat().st_size / 1e6, 15, "MB"),
        ]
    print(f"{seeds * len(SIZES) * len(SOLVERS):,} solves, {usage.ru_utime:.1f} s of user time")
    for name, value, target, unit in figures:
        print(f"{name:<12} {value:6.2f} {unit:<2}  target under {target} {unit}")
    return 0 if all(value < target for _, value, target, _ in figures) else 1


if __name__ == "__main__":
    sys.exit(main())
