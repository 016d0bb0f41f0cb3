"""Creating a store, and appending instances and solvers to it.

New chunks lie outside the committed shape, where no reader looks, until one replacement of the
metadata shows them all. An interrupted growth leaves only files that the next one overwrites.
"""

import os
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pipeline.store import disk, labels
from pipeline.store.chunks import FLOAT
from pipeline.store.labels import Placement
from pipeline.store.layout import RESERVED_NAMES, Coordinate, Layout, block_shape
from pipeline.store.schema import DIMS, StoreError


def create(
    root: Path, added: Mapping[str, Placement], settings: Mapping[str, Any], run: Mapping[str, Any]
) -> Layout:
    """Build a store beside `root` and move it there, so that it appears whole or not at all."""
    sizes = {dim: len(added[dim].new_keys) for dim in DIMS}
    if not all(sizes.values()):
        raise StoreError("A study needs at least one instance and one solver.")
    root = root.resolve()  # an empty results.zarr may be a link to a scratch disk
    draft = root.with_name(f".{root.name}{disk.PARTIAL}")
    core = {
        dim: {name: Coordinate(name, dtype) for name, dtype in labels.core_types(dim).items()}
        for dim in DIMS
    }
    layout = Layout(draft, sizes, block_shape(sizes["solver"]), core, settings, (run,))
    shutil.rmtree(draft, ignore_errors=True)
    try:
        draft.mkdir()
        for dim in DIMS:
            layout = _write_labels(layout, dim, [], added[dim])
        _write_blocks(layout, set())
        layout.commit()
        os.replace(draft, root)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    disk.sync_folder(root.parent)
    return replace(layout, root=root)


def grow(old: Layout, added: Mapping[str, Placement]) -> Layout:
    """Append the new entries of both dimensions, with their cells pending."""
    layout = replace(old, sizes={dim: old.sizes[dim] + len(added[dim].new_keys) for dim in DIMS})
    for dim in DIMS:
        if added[dim].new_keys:
            layout = _write_labels(layout, dim, old.keys(dim), added[dim])
    _write_blocks(layout, set(old.variables()["status"].indices()))
    layout.commit()
    return restore_names(layout)


def _write_blocks(layout: Layout, existing: set[tuple[int, ...]]) -> None:
    for array in layout.variables().values():
        blank = array.encode(array.empty())
        disk.replace({array.path(i): blank for i in array.indices() if i not in existing})


def _write_labels(layout: Layout, dim: str, stored_keys: list[str], added: Placement) -> Layout:
    """Write a dimension's coordinates up to the layout's size; return the layout that has them."""
    start = len(stored_keys)
    for part, texts in (("key", added.new_keys), ("spec", added.new_specs)):
        array = layout.along(dim, f"{dim}_{part}")
        disk.replace(array.tail_files(start, labels.show(texts, array.dtype)))

    new = labels.columns(added.new_keys)
    stored = None
    for label in {**layout.labels[dim], **new}:
        values = new.get(label, [""] * len(added.new_keys))
        kept = layout.labels[dim].get(label)
        dtype, first = labels.widen(kept.dtype if kept else FLOAT, values), start
        if kept is None or kept.dtype != dtype:
            stored = labels.columns(stored_keys) if stored is None else stored
            values, first = stored.get(label, [""] * start) + values, 0
            dtype = labels.widen(dtype, values)
            name = kept.name if kept else _free_name(layout, dim, label)
            # Committed chunks cannot change their type, so wider ones get a folder of their own.
            kept = Coordinate(f"_{name}" if kept and start else name, dtype)
            layout = _with_coordinate(layout, dim, label, kept)
        array = layout.along(dim, kept.name, dtype)
        disk.replace(array.tail_files(first, labels.show(values, dtype)))
    return layout


def restore_names(layout: Layout) -> Layout:
    """Move each coordinate that changed its type back under its name, which is free by now."""
    for dim in DIMS:
        for label, kept in layout.labels[dim].items():
            if kept.name != kept.lasting_name:
                values = layout.along(dim, kept.name, kept.dtype).read_all()
                disk.replace(layout.along(dim, kept.lasting_name, kept.dtype).tail_files(0, values))
                layout = _with_coordinate(layout, dim, label, replace(kept, name=kept.lasting_name))
                layout.commit()
    for dim in DIMS:
        for kept in layout.labels[dim].values():
            shutil.rmtree(layout.root / f"_{kept.name}", ignore_errors=True)
    return layout


def _free_name(layout: Layout, dim: str, label: str) -> str:
    used = {kept.lasting_name for each in DIMS for kept in layout.labels[each].values()}
    return labels.coordinate_name(dim, label, RESERVED_NAMES | used)


def _with_coordinate(layout: Layout, dim: str, label: str, kept: Coordinate) -> Layout:
    return replace(layout, labels={**layout.labels, dim: {**layout.labels[dim], label: kept}})
