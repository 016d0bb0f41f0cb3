"""One Zarr (format 2) array and its chunk files.

The store reads and writes chunks itself. The zarr package neither syncs files nor orders the
writes of several arrays, reads a lost chunk as its fill value, and builds whichever codec a
store names, pickle included. Here the codecs are fixed, and every chunk within an array's shape
exists and carries a checksum.
"""

from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd

from pipeline.store.schema import DamageError

TEXT, FLOAT, INTEGER = "|O", "<f8", "<i8"

_COMPRESSOR = Zstd(level=1, checksum=True)
_STRINGS = VLenUTF8()


@dataclass(frozen=True)
class Array:
    """An array in the folder `root / name`. `blank` fills what has not been written."""

    root: Path
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    blank: Any

    def zarray(self) -> dict[str, Any]:
        """The content of the array's `.zarray`."""
        return {
            "zarr_format": 2,
            "shape": list(self.shape),
            "chunks": list(self.chunks),
            "dtype": self.dtype,
            # xarray masks a fill value, which would turn integers into floats.
            "fill_value": "NaN" if self.dtype == FLOAT else None,
            "order": "C",
            "filters": [{"id": "vlen-utf8"}] if self.dtype == TEXT else None,
            "compressor": {"id": "zstd", "level": 1},
            "dimension_separator": ".",
        }

    def indices(self) -> list[tuple[int, ...]]:
        """The index of every chunk within the shape."""
        counts = (-(-size // chunk) for size, chunk in zip(self.shape, self.chunks, strict=True))
        return list(np.ndindex(*counts))

    def region(self, index: tuple[int, ...]) -> tuple[slice, ...]:
        """The part of the array that a chunk holds."""
        return tuple(
            slice(i * chunk, min((i + 1) * chunk, size))
            for i, chunk, size in zip(index, self.chunks, self.shape, strict=True)
        )

    def used(self, index: tuple[int, ...]) -> tuple[slice, ...]:
        """The part of a chunk that lies within the shape."""
        return tuple(slice(part.stop - part.start) for part in self.region(index))

    def path(self, index: tuple[int, ...]) -> Path:
        return self.root / self.name / ".".join(map(str, index))

    def empty(self) -> np.ndarray:
        return np.full(self.chunks, self.blank, self.dtype)

    def encode(self, chunk: np.ndarray) -> bytes:
        flat = np.ascontiguousarray(chunk, self.dtype).ravel()
        return bytes(_COMPRESSOR.encode(_STRINGS.encode(flat) if self.dtype == TEXT else flat))

    def read(self, index: tuple[int, ...]) -> np.ndarray:
        """One whole chunk, as a new array."""
        raw = self.verify(index)
        try:
            flat = _STRINGS.decode(raw) if self.dtype == TEXT else np.frombuffer(raw, self.dtype)
            return flat.reshape(self.chunks).copy()
        except ValueError:
            raise self._damage(index, "is corrupt") from None

    def verify(self, index: tuple[int, ...]) -> bytes:
        """The decompressed bytes of a chunk, whose checksum and length are right."""
        try:
            raw = bytes(_COMPRESSOR.decode(self.path(index).read_bytes()))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise self._damage(index, "is missing") from None
        except (RuntimeError, ValueError, MemoryError, OverflowError, SystemError):
            raise self._damage(index, "is truncated or corrupt") from None
        if self.dtype == TEXT:
            count = float(int.from_bytes(raw[:4], "little"))
        else:
            count = len(raw) / np.dtype(self.dtype).itemsize
        if count != prod(self.chunks):
            raise self._damage(index, "has the wrong length")
        return raw

    def has_text(self, index: tuple[int, ...]) -> np.ndarray:
        """Where a chunk of texts is not empty. Mostly that is nowhere, which its length shows."""
        if len(self.verify(index)) == 4 * (1 + prod(self.chunks)):
            return np.zeros(self.chunks, bool)
        return self.read(index) != ""

    def read_all(self) -> np.ndarray:
        values = np.empty(self.shape, self.dtype)
        for index in self.indices():
            values[self.region(index)] = self.read(index)[self.used(index)]
        return values

    def tail_files(self, start: int, values: np.ndarray) -> dict[Path, bytes]:
        """The chunk files that give a one-dimensional array `values` from `start` to its end."""
        files = {}
        for index in self.indices():
            (part,) = self.region(index)
            if part.stop > start:
                chunk = self.read(index) if part.start < start else self.empty()
                first = max(part.start, start)
                new = values[first - start : part.stop - start]
                chunk[first - part.start : part.stop - part.start] = new
                files[self.path(index)] = self.encode(chunk)
        return files

    def _damage(self, index: tuple[int, ...], fault: str) -> DamageError:
        return DamageError(self.root, f"{self.name}/{self.path(index).name}", fault)
