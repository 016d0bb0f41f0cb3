"""MATLAB's v7.3 files: HDF5, with every array transposed and sparse ones as groups."""

import io
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ncp.files.limits import Limit, Refusal, check_sides
from ncp.files.variables import Variables, not_numbers

_NUMBER_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read(content: bytes, limit: Limit) -> Variables:
    """The variables of a v7.3 file."""
    try:
        import h5py
    except ImportError:
        raise Refusal(
            "a MATLAB v7.3 file needs the extra `matlab`. Run `pip install h5py`, or save the file "
            "with -v7"
        ) from None
    file = h5py.File(io.BytesIO(content), "r")

    def member(group: Any, key: str) -> Any:
        if isinstance(group.get(key, getlink=True), h5py.HardLink):
            node = group[key]
            if isinstance(node, h5py.Group) or not (node.external or node.is_virtual):
                return node
        raise Refusal(f"{key} points elsewhere for its data, which is never followed")

    def numbers(name: str, node: Any) -> np.ndarray:
        limit.check_dense(name, node.shape[::-1])
        limit.check_dense(f"a chunk of {name}", node.chunks or ())
        if node.dtype.names == ("real", "imag"):
            return node["real"] + 1j * node["imag"]
        if node.dtype.kind not in "biufc":
            raise not_numbers(name, str(node.dtype))
        return np.asarray(node[()])

    def load(name: str) -> Any:
        node = member(file, name)
        kind = node.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind not in _NUMBER_CLASSES:
            raise not_numbers(name, kind)
        if node.attrs.get("MATLAB_empty"):  # the data is then the shape
            return np.empty((0, 0))
        if "MATLAB_sparse" not in node.attrs:
            return numbers(name, node).T
        data, rows, starts = (  # a matrix of zeros has only the last
            numbers(name, member(node, key)).ravel() if key in node else np.empty(0)
            for key in ("data", "ir", "jc")
        )
        shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
        check_sides(name, shape)
        return sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)

    return {name: partial(load, name) for name in file if not name.startswith("#")}
