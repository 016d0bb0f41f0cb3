"""A problem from one file that holds M and q, or from a file for each."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from scipy import sparse

from ncp.files import formats, table, variables
from ncp.files.limits import Limit, Refusal, spell
from ncp.files.variables import UNNAMED, Variables
from ncp.problem import LCP

_File = tuple[str, bytes]


def read(path: str | os.PathLike[str], q_path: str | os.PathLike[str] | None = None) -> LCP:
    """The LCP in a .npz or .mat file, or with M in one file and q in another.

    One file holds `M` and `q`, and optionally `lower`, `upper` and `x0`. Two files may also be
    .npy, .mtx, CSV or plain text. Any may be gzipped, and a sparse M stays sparse. Raises
    ValueError, naming the file, the place and the cause.
    """
    return _problem(_fetch(path), None if q_path is None else _fetch(q_path))


def parse(name: str, content: bytes) -> LCP:
    """`read` for a file that is held in memory."""
    return _problem((name, content), None)


def is_problem_file(name: str | os.PathLike[str]) -> bool:
    """Whether the name is that of a file with a whole problem.

    >>> is_problem_file("contact.MAT.gz"), is_problem_file("M.csv")
    (True, False)
    """
    return formats.suffix(os.fspath(name)) in (".npz", ".mat")


def _fetch(path: str | os.PathLike[str]) -> _File:
    name = os.fspath(path)
    with _blaming(name):
        try:
            if Path(name).is_char_device():  # such as /dev/zero, which never ends
                raise Refusal("it is a device, not a file")
            return name, Path(os.path.expanduser(name)).read_bytes()
        except OSError as error:
            raise Refusal(f"it cannot be read ({error.strerror})") from None


def _problem(file: _File, q_file: _File | None) -> LCP:
    with _blaming(file[0]):
        limit, style = Limit(len(file[1])), table.Style()
        held = formats.unpack(*file, limit)
        if q_file is None and (isinstance(held, str) or UNNAMED in held):
            raise Refusal("it can hold only M. Give q as a second file, or both in a .npz or .mat")
        if isinstance(held, str):
            (M, style), held = table.read_matrix(held, limit), {}
        else:
            M = _matrix(held, alone=q_file is not None)
        n = M.shape[0]
        optional = _optional(held, n)
        if q_file is None:
            q = _vector(held, variables.require(held, "q", alone=False), "q", n)
    if q_file is not None:
        with _blaming(q_file[0]):
            limit = Limit(len(q_file[1]))
            held = formats.unpack(*q_file, limit)
            if isinstance(held, str):
                q = table.read_vector(held, limit, n, style)
            else:
                q = _vector(held, variables.require(held, "q", alone=True), "q", n)
                optional |= _optional(held, n)
    try:
        return LCP(M, q, **optional)
    except ValueError as error:
        raise ValueError(f"{file[0]}: {error}.") from None


def _matrix(held: Variables, *, alone: bool) -> Any:
    M = variables.load(held, variables.require(held, "M", alone=alone), "M")
    if M.shape in ((), (1,)):
        return M.reshape(1, 1)
    if M.ndim != 2 or M.shape[0] != M.shape[1]:
        found = f"a vector of {M.shape[0]}" if M.ndim == 1 else spell(M.shape)
        raise Refusal(f"M must be square, but is {found}")
    return M


def _optional(held: Variables, n: int) -> dict[str, Any]:
    variables.check_no_stray_bounds(held)
    keys = {name: variables.find(held, name) for name in ("lower", "upper", "x0")}
    found = {name: _vector(held, key, name, n) for name, key in keys.items() if key}
    return {name: vector for name, vector in found.items() if vector is not None}


def _vector(held: Variables, key: str, name: str, n: int) -> Any:
    """A vector of n. For any but q, also one number for all, or None for MATLAB's []."""
    array = variables.load(held, key, name, infinite=name in ("lower", "upper"))
    sides = [side for side in array.shape if side != 1]
    if name != "q" and 0 in sides:
        return None
    if sides != [n] and (sides or (name == "q" and n > 1)):
        found = f"has {sides[0]:,} entries" if len(sides) == 1 else f"is {spell(array.shape)}"
        raise Refusal(f"{name} must be a row or column of {n:,}, to match M, but {found}")
    return (array.toarray() if sparse.issparse(array) else array).squeeze()


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise ValueError(f"{name}: {refusal}.") from None
    except MemoryError:
        raise ValueError(f"{name}: there is not enough memory to read it.") from None
    except (
        Exception
    ) as error:  # zipfile, zlib, SciPy and h5py each raise several kinds of their own
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"{name}: it is damaged ({cause}).") from error
