"""`auto` beside PETSc, Siconos and QuantEcon, and the cost of an iteration of `algorithm1`.

    python benchmarks/speed.py [small dense obstacle huge linear algorithm1]

peers.py says how to install the peers. Everything runs on one BLAS thread.
"""

import resource
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import peers
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits
from timing import best_of, verdict

import ncp
from ncp.problems import get

SIZES = (10**4, 10**5, 10**6)


def auto(problem):
    result = ncp.solve(problem)
    if not result.success:
        raise SystemExit(f"auto failed on {problem}: {result.message}")
    return result


def lemke(problem):
    from quantecon.optimize import lcp_lemke

    lcp_lemke(np.eye(2), -np.ones(2))  # compiles it
    return partial(lcp_lemke, problem.M, problem.q)


def lu(problem):
    return partial(lapack.dgetrf, problem.M.T)


def small():
    rows = []
    for seed in range(25):
        problem = get("random_lcp", n=100, seed=seed)
        times, _ = best_of({"auto": partial(auto, problem), "lemke": lemke(problem)}, 0.2)
        rows.append([times["auto"], times["lemke"], times["auto"] / times["lemke"]])
    ours, theirs, ratio = np.median(rows, axis=0)
    print(f"Random LCP, n = 100, 25 seeds: auto {ours * 1e3:.2f} ms, Lemke {theirs * 1e3:.2f} ms")
    print(f"  ratio {ratio:.2f} (worst {np.max(rows, axis=0)[2]:.2f}): {verdict(ratio <= 2)}")


def dense():
    for n in 1000, 2000:
        rows = []
        for seed in range(3):
            problem = get("random_lcp", n=n, seed=seed)
            times, _ = best_of({"LU": lu(problem), "auto": partial(auto, problem)})
            rows.append({name: (seconds, 0.0) for name, seconds in times.items()})
            times, results = best_of({"": lemke(problem)}, 1.0)
            rows[-1]["quantecon:lemke"] = times[""], ncp.residual(problem, results[""].z)
            rows[-1] |= {name: peers.run(name, problem, limit=15) for name in peers.DENSE}
        table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        unit, ours = table.pop("LU")[:, 0], table.pop("auto")[:, 0]
        print(f"Random LCP, n = {n}, 3 seeds; an LU takes {np.median(unit) * 1e3:.0f} ms")
        print(f"  {'auto':26}", *(f"{v:6.1f}" for v in ours / unit), "LUs")
        for name, (seconds, residuals) in ((name, v.T) for name, v in table.items()):
            lus = (f"{v:6.1f}" for v in seconds / unit)
            print(f"  {name:26}", *lus, f"LUs, residual {residuals.max():.0e}")
        # A peer counts as having solved it even if it misses our tolerance by a factor of 1000.
        fastest = np.min([np.where(v[:, 1] < 1e-6, v[:, 0], np.inf) for v in table.values()], 0)
        print(f"  at most {(ours / unit).max():.2f} LUs: {verdict((ours / unit).max() <= 2)}")
        lead = (fastest / ours).min()
        print(f"  at least {lead:.1f} times as fast as the fastest peer: {verdict(lead >= 3)}")


def obstacle():
    problem = get("obstacle", n=300**2)
    ours = best_of({"": partial(auto, problem)}, 5.0)[0][""]
    theirs, residual = peers.run("petsc:rsls", problem, seconds=10.0)
    print(f"Obstacle, 300 × 300: auto {ours:.2f} s, PETSc with CHOLMOD {theirs:.2f} s")
    print(f"  its residual {residual:.0e}; ratio {ours / theirs:.2f}: {verdict(ours <= theirs)}")


def _huge():
    problem = get("obstacle", n=1000**2)
    with threadpool_limits(1):
        start = time.perf_counter()
        count = auto(problem).nfact
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return time.perf_counter() - start, count, peak


def huge():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        seconds, count, peak = pool.submit(_huge).result()
    print(f"Obstacle, 1000 × 1000: {seconds:.0f} s, {count} factorisations")
    print(f"  peak memory {peak:.1f} GB: {verdict(peak <= 8)}")


def growth(label, values, unit):
    exponent = np.polyfit(np.log(SIZES), np.log(values), 1)[0]
    figures = ", ".join(f"{value:.3g}" for value in values)
    print(f"  {label}: {figures} {unit}; exponent {exponent:.2f}: {verdict(exponent <= 1.25)}")


def linear():
    print(f"auto at n = {SIZES}")
    for name in "p1", "p2", "p3":
        times, results = best_of({n: partial(auto, get(name, n=n)) for n in SIZES}, 5.0)
        counts = [result.nfact for result in results.values()]
        growth(f"{name}, {counts} factorisations", list(times.values()), "s")


def algorithm1():
    problem = get("random_lcp", n=1000)
    for theta in "rational", "exponential":
        solve = partial(ncp.solve, problem, "algorithm1", theta=theta, max_iter=20)
        times, results = best_of({"LU": lu(problem), "solve": solve}, 4.0)
        cost = times["solve"] / results["solve"].nit / times["LU"]
        print(f"algorithm1, {theta}, n = 1000: {cost:.2f} LUs an iteration: {verdict(cost <= 1.5)}")
    print(f"algorithm1 on P1 at n = {SIZES}")
    calls = {n: partial(ncp.solve, get("p1", n=n), "algorithm1", max_iter=10) for n in SIZES}
    times, results = best_of(calls, 5.0)
    growth("an iteration", [times[n] / results[n].nit * 1e3 for n in SIZES], "ms")
    peaks = []
    for call in calls.values():
        tracemalloc.start()
        call()
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    growth("peak memory", peaks, "MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (huge, small, dense, obstacle, linear, algorithm1)}
    if not set(sys.argv[1:]) <= set(parts):
        raise SystemExit(__doc__)
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
