"""A store as a lazy xarray Dataset of the cells that were whole when it was opened."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from pipeline.store import table
from pipeline.store.chunks import FLOAT, TEXT, Array
from pipeline.store.indexing import with_label_indexes
from pipeline.store.layout import Layout, describe, load, locate
from pipeline.store.schema import DIMS, NUMBERS, CellStatus, DamageError, StoreError


def open_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a study, given its folder or its `results.zarr`, also while a sweep is writing it.

    The dataset has the dimensions `instance` and `solver`, and `sel` takes any of their labels,
    as in `results.sel(n=[10, 50], method="auto")`. Every checksum is verified now, and a
    variable is loaded when it is first used.

    Raises `StoreError` for a store that is missing, foreign, damaged or of a newer format.
    """
    return open_with_offsets(locate(path)).drop_vars("trace_offset")


def open_with_offsets(root: Path) -> xr.Dataset:
    """The results together with `trace_offset`."""
    try:
        return with_label_indexes(xr.open_dataset(root, engine=_Backend))
    except OSError as error:
        raise StoreError(f"Cannot read {root}: {error.strerror or error}.") from error


class _Backend(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        root = Path(filename_or_obj)
        while True:
            layout = load(root)
            try:
                dataset = _dataset(layout)
            except DamageError:
                if load(root) == layout:
                    raise
            else:
                # A coordinate that changed its type meanwhile may have been read as the old one.
                if load(root).labels == layout.labels:
                    return dataset


def _dataset(layout: Layout) -> xr.Dataset:
    found, arrays = table.survey(layout), layout.variables()
    values = {
        "status": found.status,
        "solved": found.status == CellStatus.SOLVED,
        **{
            name: indexing.LazilyIndexedArray(_Cells(arrays[name], arrays["run"], found.run))
            for name in (*NUMBERS, "message", "trace_offset")
        },
        "run": found.run.copy(),
    }
    variables = {name: xr.Variable(DIMS, data, describe(name)) for name, data in values.items()}
    return xr.Dataset(variables, dict(_coordinates(layout)), layout.attributes())


def _coordinates(layout: Layout) -> Iterator[tuple[str, xr.Variable]]:
    for dim in DIMS:
        for label, array in layout.label_arrays(dim).items():
            values = array.read_all()
            if array.dtype == TEXT:
                codes, texts = pd.factorize(values)
                values = texts[codes]  # a million rows then share a few strings
            yield layout.labels[dim][label].lasting_name, xr.Variable(dim, values)
        specs = layout.along(dim, f"{dim}_spec")
        yield specs.name, xr.Variable(dim, indexing.LazilyIndexedArray(_Chunked(specs)))
    yield "column", xr.Variable("solver", np.arange(layout.sizes["solver"]))


class _Chunked(BackendArray):
    """An array that reads only the chunks which a selection needs."""

    def __init__(self, array: Array) -> None:
        self.array, self.shape, self.dtype = array, array.shape, np.dtype(array.dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple[Any, ...]) -> np.ndarray:
        picked = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        places = [
            np.divmod(np.atleast_1d(positions), chunk)
            for positions, chunk in zip(picked, self.array.chunks, strict=True)
        ]
        values = np.empty([len(number) for number, _ in places], self.dtype)
        for index in self.array.indices():
            hits = [
                np.flatnonzero(number == i) for (number, _), i in zip(places, index, strict=True)
            ]
            if all(map(len, hits)):
                inside = [offset[hit] for (_, offset), hit in zip(places, hits, strict=True)]
                values[np.ix_(*hits)] = self._chunk(index)[np.ix_(*inside)]
        return values.reshape([len(positions) for positions in picked if np.ndim(positions)])

    def _chunk(self, index: tuple[int, ...]) -> np.ndarray:
        return self.array.read(index)


class _Cells(_Chunked):
    """A variable, blank in the cells that were pending at opening, whatever came since."""

    def __init__(self, array: Array, run_array: Array, run_at_opening: np.ndarray) -> None:
        super().__init__(array)
        self.run_array, self.run_at_opening = run_array, run_at_opening

    def _chunk(self, index: tuple[int, ...]) -> np.ndarray:
        used, run = self.array.used(index), self.run_at_opening[self.array.region(index)]
        chunk = self.array.read(index)[used]
        if ((self.run_array.read(index)[used] != run) & (run >= 0)).any():
            raise StoreError(
                f"Cells of {self.array.root} have been redone since it was opened. Open it again."
            )
        chunk[run < 0] = np.nan if self.array.dtype == FLOAT else ""
        return chunk
