"""`auto` beside PIQP (`pip install piqp`), on convex quadratic programs in a folder.

Each .mat or .npz file holds the optimality conditions M = [[P, -Bᵀ], [B, 0]] with `q`, `lower` and
`upper`, and in `primal` the number of the program's own variables, which come first. A multiplier
is free for an equation, and non-negative for an inequality.
"""

import math
import multiprocessing
from functools import partial

import numpy as np
from scipy import io, sparse
from threadpoolctl import threadpool_limits
from timing import best_of, verdict

import ncp

TOL, PIQP_TOL, LIMIT = 1e-6, 1e-7, 15.0
LARGE = 2000


def _piqp(problem, k):
    """Converting the problem is off the clock, and PIQP judges itself."""
    import piqp

    M, equal = sparse.csr_array(problem.M), np.isinf(problem.lower[k:])
    B, b = M[k:, :k], -problem.q[k:]
    P, A, G = (sparse.csc_matrix(part) for part in (M[:k, :k], B[equal], B[~equal]))
    data = P, problem.q[:k], A, b[equal], G, b[~equal], np.full(G.shape[0], np.inf)

    def solve():
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = PIQP_TOL
        solver.setup(*data, problem.lower[:k], problem.upper[:k])
        return solver.solve() == piqp.PIQP_SOLVED

    return solve


def _auto(problem):
    return ncp.solve(problem, tol=TOL, time_limit=LIMIT).success


def _measure(path, pipe):
    """Send each solver's first time as soon as it is known, and then the best of several."""
    problem = ncp.read(path)
    stored = io.loadmat(path) if path.suffix == ".mat" else np.load(path)
    calls = {"auto": partial(_auto, problem), "PIQP": _piqp(problem, int(stored["primal"].item()))}
    pipe.send({"n": problem.n})
    spent = 0.0
    with threadpool_limits(1):
        for name, call in calls.items():
            times, solved = best_of({name: call}, 0.0)
            spent += times[name]
            pipe.send({name: times[name] if solved[name] and times[name] <= LIMIT else math.inf})
        if spent < 2:
            times, solved = best_of(calls, 0.5)
            pipe.send({name: times[name] if solved[name] else math.inf for name in calls})


def _row(path):
    """Measure in a process of its own, since PIQP has no time limit."""
    context, row = multiprocessing.get_context("spawn"), {"auto": math.inf, "PIQP": math.inf}
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_measure, args=(path, theirs))
    process.start()
    theirs.close()
    try:
        while ours.poll(LIMIT + 2):
            row |= ours.recv()
    except EOFError:
        process.join()
        if process.exitcode:
            raise SystemExit(f"{path} could not be measured.\n{__doc__}") from None
    process.kill()
    process.join()
    return row


def compare(folder):
    """Print a line for each program, and the two verdicts."""
    paths = sorted(path for path in folder.iterdir() if path.suffix in (".mat", ".npz"))
    if not paths:
        raise SystemExit(f"{folder} holds no .mat or .npz file.\n{__doc__}")
    print(f"Quadratic programs, to {TOL:g} within {LIMIT:g} s; inf is a failure")
    print(f"  {'':12} {'n':>7} {'auto':>8} {'PIQP':>8}")
    rows = []
    for path in paths:
        rows.append(row := _row(path))
        print(f"  {path.stem:12} {row['n']:7} {row['auto']:8.3f} {row['PIQP']:8.3f}", flush=True)
    ours, theirs = (sum(row[name] < math.inf for row in rows) for name in ("auto", "PIQP"))
    print(f"  auto solves {ours} of {len(rows)}, and PIQP {theirs}: {verdict(ours >= theirs)}")
    ratios = [r["auto"] / r["PIQP"] for r in rows if r["n"] >= LARGE and r["PIQP"] < math.inf]
    if ratios:
        ratio = np.median(ratios)
        print(f"  median ratio for n >= {LARGE}: {ratio:.2f}: {verdict(ratio <= 2)}")
