"""How many problems each solver solves with its defaults.

python benchmarks/robustness.py families
python benchmarks/robustness.py FOLDER      # of .npz or .mat files; also runs the peers
"""

import sys
from pathlib import Path

import numpy as np
import peers
from threadpoolctl import threadpool_limits

import ncp
from ncp.problems import get

SEEDS = range(200)
SOLVERS = [
    ("auto", {}),
    *((m, {"theta": t}) for m in ("smoothing", "algorithm1") for t in ("rational", "exponential")),
    *((m, {}) for m in ("newton_min", "fischer_burmeister", "interior_point", "lemke")),
]


def rescaled(problem, seed):
    """Each row and each variable times a factor between 1e-4 and 1e4."""
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-4, 4, (2, problem.n))
    return ncp.LCP(rows[:, None] * problem.M * columns, rows * problem.q)


def families():
    print(f"auto, of {len(SEEDS)} seeds   n = 10     50    200   50, rescaled")
    random = [name for name in ncp.problems.names() if "seed" in ncp.problems.defaults(name)]
    for name, extra in [*((name, {}) for name in random), ("bimatrix_game", {"levels": 3})]:
        sets = [[get(name, n=n, seed=s, **extra) for s in SEEDS] for n in (10, 50, 200)]
        if isinstance(sets[1][0], ncp.LCP) and isinstance(sets[1][0].M, np.ndarray):
            sets.append(map(rescaled, sets[1], SEEDS))
        counts = (sum(ncp.solve(problem).success for problem in each) for each in sets)
        print(f"{name + ' (degenerate)' * bool(extra):26}", *(f"{c:6}" for c in counts), flush=True)


def files(folder, tol=1e-8):
    paths = sorted(path for path in folder.iterdir() if path.suffix in (".npz", ".mat"))
    problems = [ncp.read(path) for path in paths]
    standard = [not p.lower.any() and np.isinf(p.upper).all() for p in problems]
    print(f"Solved to {tol:g}, of {len(problems)} problems, and of the {sum(standard)} with x >= 0")

    def line(name, solved, total=True, note=""):
        every = sum(solved) if total else "-"
        print(f"  {name:26} {every:>3} {np.sum(solved, where=standard):3} {note}", flush=True)

    for method, options in SOLVERS:
        results = [ncp.solve(problem, method, tol=tol, **options) for problem in problems]
        proofs = sum(result.status is ncp.Status.INFEASIBLE for result in results)
        note = f"and {proofs} proved infeasible" if proofs else ""
        line(" ".join([method, *options.values()]), [r.success for r in results], note=note)
    for name in peers.DENSE:
        takes_bounds = name.startswith("petsc")
        solved = [
            (takes_bounds or plain) and peers.run(name, p, tol, seconds=0, limit=30)[1] <= tol
            for p, plain in zip(problems, standard, strict=True)
        ]
        line(name, solved, total=takes_bounds)


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1:] == ["families"]:
            families()
        elif len(sys.argv) == 2 and Path(sys.argv[1]).is_dir():
            files(Path(sys.argv[1]))
        else:
            raise SystemExit(__doc__)
