"""MATLAB's .mat files up to v7.

SciPy reads them, but trusts their sizes and type codes: a damaged file can crash the process. So
it gets one variable at a time, unpacked and checked here.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from ncp.files.limits import Limit, Refusal, check_sides
from ncp.files.variables import Variables, not_numbers

_HEADER_BYTES = 128
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE, _OBJECT, _NUMBER_CLASSES = 5, 17, range(6, 16)
_CLASSES = {1: "cell array", 2: "struct", 4: "text"}
_COMPLEX = 0x800


def version(content: bytes) -> int | None:
    """1 for v5 to v7, 2 for v7.3, and None for what has no such header."""
    return {b"\0\1IM": 1, b"\1\0MI": 1, b"\0\2IM": 2, b"\2\0MI": 2}.get(content[124:_HEADER_BYTES])


def is_v4(content: bytes) -> bool:
    """Whether the fourth number, which says if the first variable is complex, is 0 or 1."""
    return content[12:16] in (b"\0\0\0\0", b"\1\0\0\0", b"\0\0\0\1")


def read_v4(content: bytes, limit: Limit) -> Variables:
    """The variables of a v4 file, which has neither header nor compression."""
    for name, shape, kind in whosmat(io.BytesIO(content)):
        if kind != "sparse":
            limit.check_dense(name, shape)
        check_sides(name, shape)
    with np.errstate(all="raise"):  # the indices of a sparse matrix are stored as floats
        arrays = _load(content)
    return {name: partial(arrays.get, name) for name in arrays}


def read(content: bytes, limit: Limit) -> Variables:
    """The variables of a v5, v6 or v7 file."""
    header, order = content[:_HEADER_BYTES], "<" if content[126:128] == b"IM" else ">"

    def load(kind: int, data: memoryview) -> Any:
        name, flags, shape = _describe(kind, data, order)
        if flags & 0xFF in _NUMBER_CLASSES:
            limit.check_dense(name, shape)
        elif flags & 0xFF != _SPARSE:
            raise not_numbers(name, _CLASSES.get(flags & 0xFF, "object"))
        check_sides(name, shape)
        if kind == _COMPRESSED:
            (size,) = struct.unpack(order + "4xI", zlib.decompressobj().decompress(data, 8))
            limit.check(name, size)
            stream = zlib.decompressobj()
            data = memoryview(stream.decompress(data, size + 9))[8:]
            if not stream.eof:  # so the checksum has not been verified
                raise ValueError(f"{name} does not end where it should")
        types = [kind for kind, _ in _elements(data, order)][3:]
        expected = (3 if flags & 0xFF == _SPARSE else 1) + bool(flags & _COMPLEX)
        if len(types) != expected or not _NUMBER_TYPES.issuperset(types):
            raise ValueError(f"{name} does not hold numbers")
        return _load(b"".join([header, struct.pack(order + "II", _MATRIX, len(data)), data]))[name]

    elements = _elements(memoryview(content)[_HEADER_BYTES:], order, padding=1)
    variables = {_describe(*element, order)[0]: partial(load, *element) for element in elements}
    variables.pop("", None)  # MATLAB's own notes on objects
    return variables


def _describe(kind: int, data: memoryview, order: str) -> tuple[str, int, tuple[int, ...]]:
    """A variable's name, flags and shape, without unpacking the rest of it."""
    if kind == _COMPRESSED:
        data = memoryview(zlib.decompressobj().decompress(data, 1024))[8:]
    parts = _elements(data, order)
    # SciPy takes the flags' place for granted, whatever their tag says.
    flags, _ = struct.unpack(order + "II", next(parts)[1])
    sides = b"" if flags & 0xFF == _OBJECT else next(parts)[1]
    return str(next(parts)[1], "latin-1"), flags, struct.unpack(f"{order}{len(sides) // 4}i", sides)


def _elements(data: memoryview, order: str, padding: int = 8) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each tagged element."""
    while data:
        kind, size = struct.unpack_from(order + "II", data)
        if kind >> 16:  # up to four bytes, packed into the tag
            yield kind & 0xFFFF, data[4:8][: kind >> 16]
            size = 0
        elif size > len(data) - 8:
            raise Refusal("it is cut short, or claims more than it holds")
        else:
            yield kind, data[8 : 8 + size]
        data = data[8 + size + -size % padding :]


def _load(content: bytes) -> dict[str, Any]:
    return loadmat(io.BytesIO(content), spmatrix=False)
