"""The software and hardware of this process, as a study records them."""

import hashlib
import os
import platform
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

SOLVING_PACKAGES = ("numpy", "scipy", "quantecon")
DRIVING_PACKAGES = ("dask", "distributed", "dask-jobqueue", "hydra-core", "xarray", "zarr")


def environment(
    own_code: Mapping[str, str], packages: tuple[str, ...] = SOLVING_PACKAGES
) -> dict[str, Any]:
    """`own_code` gives the digests of the user's modules, which stand for their versions."""
    versions = {"python": platform.python_version(), "ncp-pipeline": fingerprint()}
    for package in packages:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    libraries = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    blas = {
        f"{pool['internal_api']} {pool['version']} {pool.get('architecture') or ''}".strip()
        for pool in libraries
    }
    hardware = {
        "cpu": _cpu(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "blas": sorted(blas),
    }
    return {
        "host": platform.node(),
        "hardware": hardware,
        "versions": versions | dict(own_code),
        "blas_threads": max((pool["num_threads"] for pool in libraries), default=None),
    }


@cache
def fingerprint() -> str:
    """The package's version, and a digest of the code that solves, which tells commits apart."""
    root, digest = Path(__file__).resolve().parents[2], hashlib.sha256()
    for folder in ("ncp", "pipeline/execution", "pipeline/plan"):
        for file in sorted((root / folder).rglob("*.py")):
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    try:
        version = metadata.version("ncp-pipeline")
    except metadata.PackageNotFoundError:
        version = "unknown"
    return f"{version}+{digest.hexdigest()[:8]}"


def _cpu() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("model name", "CPU part")):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
