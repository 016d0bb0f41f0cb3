"""A store's metadata: which arrays it has, how large they are, and its attributes.

`.zmetadata` is the truth, and replacing it commits a change. The `.zarray` and `.zattrs` files
repeat it for tools that do not read consolidated metadata.
"""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from math import nan
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.store import disk
from pipeline.store.chunks import FLOAT, INTEGER, TEXT, Array
from pipeline.store.schema import (
    CORE_LABELS,
    DIMS,
    NUMBERS,
    CellStatus,
    DamageError,
    StoreError,
)

FORMAT = "ncp-pipeline study"
FORMAT_VERSION = 1
STORE_NAME = "results.zarr"

UNWRITTEN = np.uint64(0x7FF8_0000_0000_0ACE)
"""The bits of the NaN in a pending cell, which tell it from the NaN of an unknown number."""

# In the order in which a commit replaces them. A reset goes backwards, so a reader that still
# finds a cell's `run` unchanged has read that run's numbers.
_CELL_TYPES: dict[str, tuple[str, Any]] = {
    **dict.fromkeys((*NUMBERS, "trace_offset"), (FLOAT, UNWRITTEN.view(np.float64))),
    "message": (TEXT, ""),
    "run": ("<i4", -1),
    "solved": ("|b1", False),
    "status": ("|i1", 0),
}
_DESCRIPTIONS = {
    **NUMBERS,
    "run": "index into the attribute runs",
    "trace_offset": "position of the solution and history in trace_offset/traces.bin",
    "message": "what an error or a crash said",
    "solved": "the recomputed residual is within tol",
    "status": "how the solve ended",
}
_LABEL_BLANKS = {TEXT: "", FLOAT: nan, INTEGER: -1}
_LABEL_CHUNK = {"instance": 2**16, "solver": 2**10}


@dataclass(frozen=True)
class Coordinate:
    """Where a label is kept. Its `name` is the label's own unless that was taken.

    While a coordinate changes its type, its name has an underscore in front.
    """

    name: str
    dtype: str

    @property
    def lasting_name(self) -> str:
        return self.name.removeprefix("_")

    def __post_init__(self) -> None:
        if not self.name.isidentifier() or self.dtype not in _LABEL_BLANKS:
            raise ValueError(f"no coordinate can be {self.name!r} of type {self.dtype!r}")


@dataclass(frozen=True)
class Layout:
    """One committed state of a store. `sizes` and `labels` are keyed by dimension."""

    root: Path
    sizes: Mapping[str, int]
    block: tuple[int, ...]
    labels: Mapping[str, Mapping[str, Coordinate]]
    settings: Mapping[str, Any]
    runs: tuple[Mapping[str, Any], ...]

    def __post_init__(self) -> None:
        if not all(type(size) is int and size > 0 for size in (*self.shape, *self.block)):
            raise ValueError("sizes must be positive integers")
        if any(CORE_LABELS[dim].keys() - self.labels[dim].keys() for dim in DIMS):
            raise ValueError("a label that every study has is missing")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in DIMS)

    def variables(self) -> dict[str, Array]:
        """The arrays on both dimensions."""
        return {
            name: Array(self.root, name, DIMS, self.shape, self.block, dtype, blank)
            for name, (dtype, blank) in _CELL_TYPES.items()
        }

    def along(self, dim: str, name: str, dtype: str = TEXT) -> Array:
        """An array on one dimension."""
        shape, chunks = (self.sizes[dim],), (_LABEL_CHUNK[dim],)
        return Array(self.root, name, (dim,), shape, chunks, dtype, _LABEL_BLANKS[dtype])

    def keys(self, dim: str) -> list[str]:
        """Who is at each position of a dimension."""
        return self.along(dim, f"{dim}_key").read_all().tolist()

    def label_arrays(self, dim: str) -> dict[str, Array]:
        """A dimension's coordinates, by the label that each one shows."""
        return {
            label: self.along(dim, kept.name, kept.dtype)
            for label, kept in self.labels[dim].items()
        }

    def coordinates(self) -> list[Array]:
        """Every array on one dimension."""
        labels = [array for dim in DIMS for array in self.label_arrays(dim).values()]
        return labels + [self.along(d, f"{d}_{part}") for d in DIMS for part in ("key", "spec")]

    def attributes(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "settings": dict(self.settings),
            "runs": list(self.runs),
            "labels": {
                dim: {label: kept.name for label, kept in self.labels[dim].items()} for dim in DIMS
            },
        }

    def documents(self) -> dict[str, Any]:
        """Zarr's metadata files, by their paths in the store."""
        coordinates = self.coordinates()
        names = " ".join(array.name for array in coordinates)
        documents = {
            ".zgroup": {"zarr_format": 2},
            ".zattrs": {**self.attributes(), "coordinates": names},
        }
        for array in (*self.variables().values(), *coordinates):
            documents[f"{array.name}/.zarray"] = array.zarray()
            documents[f"{array.name}/.zattrs"] = {
                "_ARRAY_DIMENSIONS": list(array.dims),
                **describe(array.name),
            }
        return documents

    def commit(self) -> None:
        """Make this the state of the store. The chunks that it needs must be on disk."""
        documents = self.documents()
        consolidated = {"zarr_consolidated_format": 1, "metadata": documents}
        for files in ({".zmetadata": consolidated}, documents):
            contents = {self.root / name: _dump(document) for name, document in files.items()}
            disk.replace({path: new for path, new in contents.items() if _read(path) != new})


RESERVED_NAMES = frozenset(
    {*_CELL_TYPES, *DIMS, *CORE_LABELS["instance"], *CORE_LABELS["solver"]}
    | {f"{dim}_{part}" for dim in DIMS for part in ("key", "spec")}
    # The coordinate that `open_results` adds, and the arguments of the functions that select.
    | {"column", "indexers", "tolerance", "drop", "self"}
)


def describe(name: str) -> dict[str, Any]:
    """The CF attributes of an array."""
    attributes: dict[str, Any] = {"long_name": _DESCRIPTIONS[name]} if name in _CELL_TYPES else {}
    if name in ("time", "cpu_time"):
        attributes["units"] = "s"
    if name == "status":
        attributes["flag_values"] = [status.value for status in CellStatus]
        attributes["flag_meanings"] = " ".join(status.name.lower() for status in CellStatus)
    return attributes


def block_shape(solvers: int) -> tuple[int, int]:
    """The chunk shape of a new store: 2¹⁷ cells, with room for more solvers than it starts with.

    A million solves of a single solver then make 62 chunks for each variable, and rewriting one
    chunk takes a few milliseconds.
    """
    columns = min(max(8, 1 << (solvers - 1).bit_length()), 2**14)
    return 2**17 // columns, columns


def locate(path: str | os.PathLike[str]) -> Path:
    """The store that `path` means: itself, or the one in the study's folder."""
    path = Path(path).expanduser().absolute()
    if (path / STORE_NAME).exists():
        return path / STORE_NAME
    is_zarr = any((path / name).exists() for name in (".zmetadata", ".zgroup", "zarr.json"))
    return path if is_zarr or path.name == STORE_NAME or path.is_file() else path / STORE_NAME


def is_vacant(root: Path) -> bool:
    """Whether a store can be created at `root` without overwriting anything."""
    return not os.path.lexists(root) or (root.is_dir() and not any(root.iterdir()))


def load(root: Path) -> Layout:
    """The committed state of the store at `root`, or a `StoreError` that says what is there."""
    if is_vacant(root):
        raise StoreError(f"There is no study at {root.parent}: {root.name} is missing or empty.")
    try:
        documents = json.loads(_read(root / ".zmetadata"))["metadata"]
        attributes = documents[".zattrs"]
    except (ValueError, KeyError, TypeError, RecursionError):
        if not (root / "instance_key").is_dir():
            _check_format(root, _loose_attributes(root))
        raise DamageError(root, ".zmetadata", "is missing or corrupt") from None
    _check_format(root, attributes)
    return parse(root, documents)


def parse(root: Path, documents: Mapping[str, Any]) -> Layout:
    """The layout that Zarr's metadata files describe, if they are as this package writes them."""
    try:
        attributes, status = documents[".zattrs"], documents["status/.zarray"]
        labels = {
            dim: {
                label: Coordinate(name, documents[f"{name}/.zarray"]["dtype"])
                for label, name in attributes["labels"][dim].items()
            }
            for dim in DIMS
        }
        layout = Layout(
            root,
            sizes=dict(zip(DIMS, status["shape"], strict=True)),
            block=tuple(status["chunks"]),
            labels=labels,
            settings=dict(attributes["settings"]),
            runs=tuple(dict(run) for run in attributes["runs"]),
        )
        for array in (*layout.variables().values(), *layout.coordinates()):
            found, expected = documents[f"{array.name}/.zarray"], array.zarray()
            for key in ("shape", "chunks", "dtype", "filters", "order"):
                if found[key] != expected[key]:
                    raise ValueError(f"{array.name} has {key} {found[key]}")
            if found["compressor"]["id"] != "zstd":
                raise ValueError(f"{array.name} has another compressor")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DamageError(root, ".zmetadata", f"was altered ({fault})") from None
    return layout


def _check_format(root: Path, attributes: Any) -> None:
    if not isinstance(attributes, dict) or attributes.get("format") != FORMAT:
        raise StoreError(
            f"{root} is not a store of ncp-pipeline, and is left as it is. Name another folder."
        )
    version = attributes.get("format_version")
    if type(version) is not int or version < 1:
        raise DamageError(root, "format_version", f"is {version!r}")
    if version > FORMAT_VERSION:
        raise StoreError(
            f"The store {root} has the newer format {version}, and this version of ncp-pipeline "
            f"reads formats up to {FORMAT_VERSION}. Upgrade ncp-pipeline."
        )


def _loose_attributes(root: Path) -> Any:
    try:
        return json.loads(_read(root / ".zattrs"))
    except (ValueError, RecursionError):
        return None


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return b""


def _dump(document: Any) -> bytes:
    return json.dumps(document, indent=1, allow_nan=False).encode()
