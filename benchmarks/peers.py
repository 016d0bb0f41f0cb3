"""PETSc and Siconos, each solve in a process of Debian's own Python.

    apt-get install --no-install-recommends python3-petsc4py python3-petsc4py-real \
        python3-siconos python3-scipy libopenblas0-pthread
"""

import math
import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse

import ncp

DENSE = [
    "petsc:rsls",
    "petsc:ssls",
    "siconos:lemke",
    "siconos:pgs",
    "siconos:newton_min_fblsa",
    "siconos:newton_fb_fblsa",
]
PYTHON = "/usr/bin/python3"


def environment():
    found = sorted(Path("/usr/lib/petscdir").glob("petsc3.*/*-real"))
    if not found:
        raise SystemExit(f"The peers are not installed.\n{__doc__}")
    return os.environ | {
        "PETSC_DIR": str(found[-1]),
        "PYTHONPATH": str(found[-1] / "lib/python3/dist-packages"),
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
        # These keep MPI off the network.
        "OMPI_MCA_ess_singleton_isolated": "1",
        "OMPI_MCA_btl": "self",
        "OMPI_MCA_pml": "ob1",
    }


def run(name, problem, tol=1e-9, seconds=1.0, limit=60):
    """The peer's least time, and `ncp.residual` of its answer; NaN if it crashed or overran."""
    M = problem.M
    arrays = {"v": M.data, "j": M.indices, "p": M.indptr} if sparse.issparse(M) else {"M": M}
    arrays |= {key: getattr(problem, key) for key in ("q", "lower", "upper", "x0")}
    with TemporaryDirectory() as folder:
        source, target = Path(folder, "problem.npz"), Path(folder, "result.npz")
        np.savez(source, **arrays)
        script = Path(__file__).with_name("peer_process.py")
        command = [PYTHON, script, name, source, target, str(tol), str(seconds)]
        try:
            done = subprocess.run(command, env=environment(), capture_output=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return math.nan, math.nan
        if b"ModuleNotFoundError" in done.stderr:
            raise SystemExit(f"{name} is not installed.\n{__doc__}")
        if not target.exists():
            return math.nan, math.nan
        with np.load(target) as result:
            return float(result["time"]), ncp.residual(problem, result["x"])
