"""Time one of PETSc's or Siconos' solvers on one LCP. peers.py runs this on Debian's own Python.

    peer_process.py NAME PROBLEM.npz RESULT.npz TOL SECONDS

Converting the problem to the peer's own types is outside the clock.
"""

import sys

import numpy as np
from scipy import sparse
from timing import best_of


def siconos(method, M, q, lower, upper, x0, tol):
    import siconos.numerics as sn

    problem = sn.LCP(np.asfortranarray(M), q)

    def solve():
        options = sn.SolverOptions(getattr(sn, f"SICONOS_LCP_{method.upper()}"))
        options.iparam[sn.SICONOS_IPARAM_MAX_ITER] = 1000 if "newton" in method else 100_000
        # Its error is a 2-norm over ‖q‖. So this is our tolerance, in its norm.
        options.dparam[sn.SICONOS_DPARAM_TOL] = tol / max(np.linalg.norm(q), 1)
        x = np.zeros_like(q)
        sn.linearComplementarity_driver(problem, x, np.zeros_like(q), options)
        return x

    return solve


def petsc(method, M, q, lower, upper, x0, tol):
    from petsc4py import PETSc

    method, _, krylov = method.partition("+")
    if sparse.issparse(M):
        rows = M.indptr.astype("i4"), M.indices.astype("i4"), M.data
        A = PETSc.Mat().createAIJ(M.shape, csr=rows)
    else:
        A = PETSc.Mat().createDense(M.shape, array=np.asfortranarray(M))
    A.assemble()
    constant, low, high = (
        PETSc.Vec().createWithArray(np.clip(v, PETSc.NINFINITY, PETSc.INFINITY))
        for v in (q, lower, upper)
    )

    def jacobian(snes, x, J, P):
        if method != "rsls":  # the semismooth method overwrites it
            A.copy(J, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def solve():
        snes = PETSc.SNES().create()
        snes.setType(f"vinewton{method}")
        snes.setFunction(lambda snes, x, F: A.multAdd(x, constant, F), constant.duplicate())
        snes.setJacobian(jacobian, A if method == "rsls" else A.duplicate(copy=True))
        snes.setVariableBounds(low, high)
        snes.setTolerances(atol=tol, rtol=0, stol=0, max_it=1000)
        snes.getKSP().setType(krylov or "preonly")
        factors = snes.getKSP().getPC()
        if sparse.issparse(M):
            A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if krylov:  # its fastest setting in three dimensions
            snes.getKSP().setTolerances(rtol=1e-4)
            factors.setType("icc")
        elif sparse.issparse(M):
            factors.setType("cholesky")
            factors.setFactorSolverType("cholmod")
        else:
            factors.setType("lu")
        x = PETSc.Vec().createWithArray(np.clip(x0, lower, upper))
        snes.solve(None, x)
        return x.array.copy()

    return solve


def main(name, source, target, tol, seconds):
    data = np.load(source)
    M = data["M"] if "M" in data else sparse.csr_matrix(tuple(data[k] for k in ("v", "j", "p")))
    library, method = name.split(":")
    vectors = (data[key] for key in ("q", "lower", "upper", "x0"))
    solve = {"siconos": siconos, "petsc": petsc}[library](method, M, *vectors, float(tol))
    times, results = best_of({name: solve}, float(seconds))
    np.savez(target, time=times[name], x=results[name])


if __name__ == "__main__":
    main(*sys.argv[1:])
