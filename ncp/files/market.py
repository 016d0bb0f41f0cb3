"""Matrix Market files.

`scipy.io.mmread` reads a number up to its first strange character, so that 1.0D+03 and 1,5 both
become 1 without a word. Hence this reader.
"""

import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
from scipy import sparse

from ncp.checks import Array
from ncp.files import numerals
from ncp.files.limits import Limit, Refusal, check_sides

BANNER = re.compile(r"^[ \t]*%+ ?MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)

_LAYOUTS = ("coordinate", "array")
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_BATCH = 2**16  # lines in hand at once


def read(text: str, limit: Limit) -> Array | sparse.coo_array:
    """The matrix: sparse from the format `coordinate`, and dense from `array`."""
    banner = BANNER.search(text)
    words = banner[1].lower().split() if banner else []
    if not banner or len(words) != 4 or words[1] not in _LAYOUTS or words[3] not in _MIRROR:
        raise Refusal("its first line must be like %%MatrixMarket matrix coordinate real general")
    _, layout, kind, symmetry = words
    if kind in ("complex", "pattern"):
        raise Refusal(f"its first line declares {kind} entries; they must be real numbers")
    lines = _lines(text, banner.end())
    start, sizes = next(lines, (len(text), []))
    if len(sizes) != (2 if layout == "array" else 3) or not all(map(str.isdecimal, sizes)):
        wanted = "rows and columns" if layout == "array" else "rows, columns and entries"
        raise Refusal(f"{_line(text, start)} must give the numbers of {wanted}")
    height, width, *count = map(int, sizes)
    check_sides("it", (height, width))
    mirror = _MIRROR[symmetry]
    if mirror and height != width:
        raise Refusal(f"it is declared {symmetry}, but is {height} × {width}")
    if layout == "array":
        limit.check_dense("it", (height, width))
        count = [height * (height + mirror) // 2 if mirror else height * width]
        return _dense(_entries(text, lines, 1, count[0], limit)[0].ravel(), (height, width), mirror)
    return _sparse(text, *_entries(text, lines, 3, count[0], limit), (height, width), mirror)


def _lines(text: str, start: int) -> Iterator[tuple[int, list[str]]]:
    """Where in the text each line of data starts, and its words."""
    for match in re.compile(r"^[^\S\n]*+([^%#\n].*)", re.MULTILINE).finditer(text, start):
        yield match.start(), match[1].split(None, 3)


def _line(text: str, position: int) -> str:
    number = text.count("\n", 0, position) + 1
    return f"line {number}"


def _entries(
    text: str, lines: Iterator[tuple[int, list[str]]], width: int, count: int, limit: Limit
) -> tuple[Array, list[int]]:
    """The `count` lines of `width` numbers each, and where each starts."""
    limit.check(f"the {count:,} entries that it claims", 8 * width * count)
    blocks, starts = [np.empty(0)], list[int]()
    while len(starts) <= count and (batch := list(islice(lines, _BATCH))):
        for start, words in batch:
            if len(words) != width:
                wanted = "one number" if width == 1 else "a row, a column and a value"
                raise Refusal(f"{_line(text, start)} must hold {wanted}")
        cells = list(chain.from_iterable(words for _, words in batch))
        mark = numerals.decimal_mark(cells, None)
        blocks.append(numerals.convert(cells, mark, lambda i: _line(text, batch[i // width][0])))
        starts += [start for start, _ in batch]
    if len(starts) != count:
        found = "more" if len(starts) > count else f"only {len(starts):,}"
        raise Refusal(f"its size line calls for {count:,} entries, but it has {found}")
    return np.concatenate(blocks).reshape(count, width), starts


def _dense(values: Array, shape: tuple[int, int], mirror: int) -> Array:
    if not mirror:
        return values.reshape(shape, order="F")
    matrix = np.zeros(shape)
    columns, rows = np.triu_indices(shape[0], k=mirror < 0)
    matrix[columns, rows] = mirror * values
    matrix[rows, columns] = values
    return matrix


def _sparse(
    text: str, entries: Array, starts: list[int], shape: tuple[int, int], mirror: int
) -> sparse.coo_array:
    def refuse_any(bad: np.ndarray, fault: str) -> None:
        if bad.any():
            row, column, _ = entries[bad.argmax()]
            place = _line(text, starts[bad.argmax()])
            raise Refusal(f"{place}: the entry ({row:.12g}, {column:.12g}) {fault}")

    places, values = entries[:, :2], entries[:, 2]
    refuse_any(
        ((places < 1) | (places > shape) | (places % 1 != 0)).any(axis=1),
        f"is not in a {shape[0]} × {shape[1]} matrix, whose rows and columns count from 1",
    )
    i, j = places.T.astype(np.int64) - 1
    if mirror:
        off = i != j
        refuse_any(~off & (values != 0) & (mirror < 0), "must be 0 in a skew-symmetric matrix")
        refuse_any(
            (i < j) & np.isin(j * shape[0] + i, i * shape[0] + j),
            "is given in both triangles. Give one, or declare the matrix general",
        )
        i, j, values = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, mirror * values[off]]
    return sparse.coo_array((values, (i, j)), shape=shape)
