"""Telling a file's format, by its content wherever that says it."""

import gzip
import io
import re
from functools import partial
from pathlib import PurePath

from ncp.files import market, matlab, matlab73, npy
from ncp.files.limits import Limit, Refusal
from ncp.files.text import decode
from ncp.files.variables import UNNAMED, Variables

_FOREIGN = {
    b"\x80": "a pickle, which is never loaded. Save it with numpy.savez",
    b"\xd0\xcf\x11\xe0": "a workbook. Export M and q as CSV",
    b"\x89HDF": "HDF5 without MATLAB's header, so M may be transposed. Save it as .npz or .mat",
    b"Octave-1-": "in Octave's own format. Save it with -v7",
    b"version https://git-lfs": "a pointer of Git LFS. Run `git lfs pull`",
}


def suffix(name: str) -> str:
    """The extension in lower case, looking through a final .gz."""
    return PurePath(name.lower().removesuffix(".gz")).suffix


def unpack(name: str, content: bytes, limit: Limit) -> Variables | str:
    """The arrays of a file, or its text if it is a table."""
    if content.startswith(b"\x1f\x8b"):
        content = _gunzip(content, limit)
    if not content:
        raise Refusal("it is empty")
    if content.startswith(npy.MAGIC):
        return npy.read_array(content, limit)
    if content.startswith((b"PK\3\4", b"PK\5\6")):
        return npy.read_archive(content, limit)
    if version := matlab.version(content):
        return (matlab.read if version == 1 else matlab73.read)(content, limit)
    for magic, what in _FOREIGN.items():
        if content.startswith(magic):
            raise Refusal(f"it is {what}")
    if suffix(name) == ".mat" and matlab.is_v4(content):
        return matlab.read_v4(content, limit)
    return _from_text(name, decode(content), limit)


def _gunzip(content: bytes, limit: Limit) -> bytes:
    # Measured first, so that a refusal takes no memory.
    with gzip.open(io.BytesIO(content)) as stream:
        while stream.read(2**20):
            limit.check("its content", stream.tell())
    return gzip.decompress(content)


def _from_text(name: str, text: str, limit: Limit) -> Variables | str:
    if "\0" in text or suffix(name) in (".npy", ".npz"):
        raise Refusal("it is damaged, or not in a format of NumPy, MATLAB, Matrix Market or text")
    # Without its banner, a list of entries could pass for a table.
    if suffix(name) == ".mtx" or market.BANNER.search(text, 0, 4096):
        return {UNNAMED: partial(market.read, text, limit)}
    if re.match("# (Created by Octave|name: )", text):
        types = re.findall("^# type: (.*)", text, re.MULTILINE)
        if types not in (["matrix"], ["scalar"]):
            raise Refusal("it is in Octave's own format. Save it with -v7")
    return text
