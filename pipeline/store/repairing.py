"""Saving what can be saved of a damaged store."""

import json
import os
from pathlib import Path

import numpy as np

from pipeline.store import disk, labels, table, traces
from pipeline.store.layout import Layout, load, locate, parse
from pipeline.store.lock import Lock
from pipeline.store.schema import DIMS, DamageError, StoreError


def repair(path: str | os.PathLike[str]) -> int:
    """Make a damaged store usable again, and return the number of cells that it still holds.

    The cells of a damaged chunk or trace become pending, so the sweep's command computes them
    again. Labels and consolidated metadata are rebuilt. Raises `StoreError`, having changed
    nothing, if the record of who is who is lost.
    """
    root = locate(path)
    _layout(root)  # what is not our store gets no lock file either
    lock = Lock(root.resolve())
    try:
        layout = _layout(root)
        for dim, keys in _keys(layout).items():
            _rebuild_labels(layout, dim, keys)
        layout.commit()
        for index in layout.variables()["status"].indices():
            _repair_block(layout, index)
        return int(np.count_nonzero(table.survey(layout).status))
    finally:
        lock.release()


def _layout(root: Path) -> Layout:
    try:
        return load(root)
    except DamageError:
        files = [root / ".zattrs", *root.glob("*/.zarray")]
        try:
            return parse(
                root, {f.relative_to(root).as_posix(): json.loads(f.read_bytes()) for f in files}
            )
        except (ValueError, FileNotFoundError):
            raise _beyond_repair(root, "both copies of its metadata are damaged") from None


def _keys(layout: Layout) -> dict[str, list[str]]:
    try:
        for dim in DIMS:
            layout.along(dim, f"{dim}_spec").read_all()
        return {dim: layout.keys(dim) for dim in DIMS}
    except DamageError as error:
        raise _beyond_repair(layout.root, " ".join(error.args[1:])) from None


def _rebuild_labels(layout: Layout, dim: str, keys: list[str]) -> None:
    columns = labels.columns(keys)
    for label, array in layout.label_arrays(dim).items():
        values = labels.show(columns.get(label, [""] * len(keys)), array.dtype)
        disk.replace(array.tail_files(0, values))


def _repair_block(layout: Layout, index: tuple[int, ...]) -> None:
    arrays = layout.variables()
    try:
        chunks = {name: array.read(index) for name, array in arrays.items()}
    except DamageError:
        disk.replace({a.path(index): a.encode(a.empty()) for a in reversed(arrays.values())})
        return
    corner, offsets = np.multiply(index, layout.block), chunks["trace_offset"]
    lost = []
    for i, j in np.argwhere(np.isfinite(offsets)):
        cell = (corner[0] + i, corner[1] + j)
        try:
            traces.read(layout.root, int(offsets[i, j]), cell)
        except DamageError:
            lost.append(cell)
    if lost:
        table.clear(layout, *np.transpose(lost))
    if table.survey_block(layout, index).untidy:
        table.tidy(layout, index)


def _beyond_repair(root: Path, reason: str) -> StoreError:
    return StoreError(f"The store {root} cannot be repaired: {reason}. Restore it from a copy.")
