"""A study's results as a Zarr store, with one writer and any number of readers.

- The format, which docs/store.md describes: `schema`, `layout`, `metadata`, `labels`, `chunks`
  and `traces`.
- Getting at the files: `location`, `sources`, `remote`, `disk` and `lock`.
- Writing: `writer` takes a sweep's `grid` and `columns` of cells to `growth` and `table`.
  `rewriting` builds a new store from others. `recovery` and `repairing` put one in order, and
  `guests` looks after what a user has added to it.
- Reading: `reader` and `solutions`; `indexing`, `label_index` and `subclasses` for selecting by
  labels; `saving` and `saved` for copies that xarray writes.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pipeline.store.schema import Cell, CellStatus, Entry, StoreError

if TYPE_CHECKING:
    from pipeline.store.extras import extra_names
    from pipeline.store.grid import Grid, preview
    from pipeline.store.indexing import cube, label_names, with_label_indexes
    from pipeline.store.lock import Driver, driver
    from pipeline.store.reader import open_results
    from pipeline.store.repairing import repair
    from pipeline.store.saved import restore
    from pipeline.store.solutions import Trace, iter_traces, open_history, open_solution
    from pipeline.store.writer import StoreWriter

__all__ = [
    "Cell",
    "CellStatus",
    "Driver",
    "Entry",
    "Grid",
    "StoreError",
    "StoreWriter",
    "Trace",
    "cube",
    "driver",
    "extra_names",
    "iter_traces",
    "label_names",
    "open_history",
    "open_results",
    "open_solution",
    "preview",
    "repair",
    "restore",
    "with_label_indexes",
]

# Imported on demand, so that a solving process can build a `Cell` without loading xarray.
_MODULES = {
    "extras": ("extra_names",),
    "grid": ("Grid", "preview"),
    "indexing": ("cube", "label_names", "with_label_indexes"),
    "lock": ("Driver", "driver"),
    "reader": ("open_results",),
    "repairing": ("repair",),
    "saved": ("restore",),
    "solutions": ("Trace", "iter_traces", "open_history", "open_solution"),
    "writer": ("StoreWriter",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
