"""Reading a dense CSV beside `numpy.loadtxt`, and translating a Pyomo model.

python benchmarks/reading.py [csv] [pyomo]
"""

import argparse
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from timing import verdict

import ncp


def seconds_of(call):
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def peak_of(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def csv(n=3000):
    """The target is twice the time and twice the memory of loadtxt."""
    rng = np.random.default_rng(0)
    matrices = {
        "%.18e": rng.normal(size=(n, n)),
        "%.6g": rng.normal(size=(n, n)),
        "%d": rng.integers(10, size=(n, n)),
    }
    with tempfile.TemporaryDirectory() as folder:
        M_path, q_path = Path(folder, "M.csv"), Path(folder, "q.csv")
        np.savetxt(q_path, np.ones(n))
        ours = partial(ncp.read, M_path, q_path)
        peer = partial(np.loadtxt, M_path, delimiter=",")
        for form, M in matrices.items():
            np.savetxt(M_path, M, form, delimiter=",")
            (mine, problem), (theirs, loaded) = seconds_of(ours), seconds_of(peer)
            np.testing.assert_array_equal(problem.M, loaded)
            my_peak, their_peak = peak_of(ours), peak_of(peer)
            print(
                f"CSV {form:6} n = {n}  {mine:.2f} s against {theirs:.2f} s,  "
                f"{my_peak / 1e6:.0f} MB against {their_peak / 1e6:.0f} MB  "
                + verdict(mine <= 2 * theirs and my_peak <= 2 * their_peak)
            )


def obstacle(side, reaction):
    """A membrane over an obstacle, on a square grid, with the term `reaction(u)` in each row."""
    from pyomo.environ import ConcreteModel, Var
    from pyomo.mpec import Complementarity, complements

    def condition(model, i, j):
        u = model.u
        around = [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]
        force = 4 * u[i, j] - sum(u[k] for k in around if k in u) + reaction(u[i, j]) / side**2
        height = 1 - 8 * ((i / side - 0.5) ** 2 + (j / side - 0.5) ** 2)
        return complements(u[i, j] >= height, force >= 0)

    model = ConcreteModel()
    model.u = Var(range(side), range(side))
    model.contact = Complementarity(range(side), range(side), rule=condition)
    return model


def pyomo(side=100):
    """The target is a translation in seconds, taken here as five."""
    from pyomo.environ import exp

    import ncp.pyomo

    for name, reaction in {"linear": lambda u: u, "nonlinear": lambda u: u * exp(u)}.items():
        building, model = seconds_of(partial(obstacle, side, reaction))
        translating, problem = seconds_of(partial(ncp.pyomo.problem, model))
        solving, result = seconds_of(partial(ncp.solve, problem))
        print(
            f"Pyomo {name:9} n = {problem.n}  Pyomo builds it in {building:.2f} s,  translated in "
            f"{translating:.2f} s,  {result.status.value} in {solving:.2f} s  "
            + verdict(translating <= 5 and result.success)
        )


if __name__ == "__main__":
    rows = {"csv": csv, "pyomo": pyomo}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="|".join(rows))
    for row in parser.parse_args().rows or rows:
        if row not in rows:
            parser.error(f"there is no row {row!r}")
        rows[row]()
