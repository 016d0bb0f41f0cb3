"""A CSV file, as a program or a spreadsheet saves it, as a frame of text."""

import csv
import io
import re
from itertools import islice
from pathlib import Path

import pandas as pd

from ncp.files.text import decode

_SEPARATORS = ",;\t| "
_TITLE_LINES = 100  # how far down the header is looked for
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx and .ods, and .xls, begin


def plain_name(text: object) -> str:
    """A heading or a status word without its capitals and punctuation: "CPU time" is cpu_time."""
    return re.sub(r"\W+", "_", str(text).lower()).strip("_")


def read_csv(path: Path) -> tuple[pd.DataFrame, str]:
    """The rows under the header, indexed by their line numbers, and the separator."""
    content = path.read_bytes()
    if content.startswith(_WORKBOOKS):
        raise ValueError("this is a workbook, not text; save its sheet as CSV")
    lines = io.StringIO(decode(content).replace("\xa0", " ").replace("\u200b", "")).readlines()
    start, separator, header = _find_header(lines)
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader(lines[start + 1 :], delimiter=separator, skipinitialspace=True)
    width = max(k for k, name in enumerate(header) if name) + 1
    rows, end = {}, start + 1
    try:
        for row in reader:
            number, end = end + 1, start + 1 + reader.line_num
            cells = [cell.strip() for cell in row]
            if _holds_no_solve(cells, header):
                continue
            if len(cells) < width or any(cells[len(header) :]):
                raise ValueError(
                    f"line {number} has {len(cells)} cells, and the header has {width}. Each row "
                    f"needs a cell in every column, in quotes if it holds a {separator!r}"
                )
            rows[number] = (cells + [""] * len(header))[: len(header)]
    except csv.Error as error:
        raise ValueError(f"line {end + 1} cannot be read: {error}") from None
    index = pd.Index(list(rows), name="line")
    return pd.DataFrame(list(rows.values()), index, header, dtype=object), separator


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The first line that names the columns `problem` and `method`. Titles may stand above it."""
    for start, line in enumerate(islice(lines, _TITLE_LINES)):
        for separator in _SEPARATORS if "problem" in line.lower() else "":
            text = line.strip() if separator == " " else line
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            names = set(map(plain_name, cells))
            has_verdict = separator != " " or names & {"solved", "status"}  # else it is a sentence
            if "problem" in names and names & {"method", "solver"} and has_verdict:
                return start, separator, [cell.strip() for cell in cells]
    first = next((line.strip() for line in lines if line.strip()), None)
    found = "The file is empty" if first is None else f"It begins with {first[:80]!r}"
    raise ValueError(f"no line names the columns problem, method, and solved or status. {found}")


def _holds_no_solve(cells: list[str], header: list[str]) -> bool:
    """Whether a row is blank, a rule, a comment, or the header again, as in files end to end."""
    filled = [cell for cell in cells if cell.strip("-=:")]
    if not filled or cells == header:
        return True
    return filled[0].startswith(("#", "%", "//")) and (len(filled) == 1 or len(cells) < len(header))
