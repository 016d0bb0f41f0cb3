"""Sweeps of complementarity solvers: run on Dask, stored in Zarr, analysed offline."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.replaying import replay
    from pipeline.store import (
        StoreError,
        cube,
        iter_traces,
        open_history,
        open_results,
        open_solution,
        repair,
    )

__all__ = [
    "StoreError",
    "cube",
    "iter_traces",
    "open_history",
    "open_results",
    "open_solution",
    "repair",
    "replay",
]


def __getattr__(name: str) -> Any:
    # Imported on demand: every solving process imports this package, and needs none of these.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "pipeline.replaying" if name == "replay" else "pipeline.store"
    return getattr(import_module(module), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
