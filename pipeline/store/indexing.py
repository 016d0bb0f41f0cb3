"""Selecting instances and solvers by their labels.

pandas' MultiIndex would not do: it takes no list for one level, finds no NaN, and drops the
levels that were selected, so that a selection would no longer be a study.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core.indexing import IndexSelResult
from xarray.indexes import Index

from pipeline.store.labels import as_text, canonical
from pipeline.store.schema import CORE_LABELS, DIMS, StoreError

_FILL_METHODS = (None, "nearest", "pad", "ffill", "backfill", "bfill")


def label_names(results: xr.Dataset | xr.DataArray, dim: str) -> list[str]:
    """The coordinates that say who is who on `instance` or `solver`, the usual ones first."""
    names = [
        str(name)
        for name, coordinate in results.coords.variables.items()
        if coordinate.dims == (dim,) and name not in (dim, f"{dim}_spec", f"{dim}_key", "column")
    ]
    core = [name for name in CORE_LABELS[dim] if name in names]
    return core + sorted(set(names) - set(core))


def with_label_indexes(results: xr.Dataset) -> xr.Dataset:
    """A dataset on `instance` and `solver`, made selectable by labels as `open_results` does."""
    results = results.drop_indexes(list(results.xindexes))
    for dim in DIMS:
        if names := label_names(results, dim):
            results = results.set_xindex(names, LabelIndex)
    return _adopt(results)


def cube(results: xr.Dataset, /, problem: str, method: str, **labels: Any) -> xr.Dataset:
    """One problem and one method on the dimensions `n`, `seed`, `theta` and `epsilon`.

    A further parameter or option that varies becomes a further dimension, unless `labels`
    selects one value of it. Combinations that the study lacks are pending.
    """
    chosen = results.sel({"problem": problem, "method": method, **labels})
    axes: dict[str, np.ndarray] = {}
    takes, present = {}, xr.Variable((), True)
    for dim in DIMS:
        codes = {}
        for name in label_names(chosen, dim):
            code, values = pd.factorize(chosen[name].values, sort=True, use_na_sentinel=False)
            if len(values) > 1 or name in ("n", "seed", "theta", "epsilon"):
                codes[name], axes[name] = code, values
        positions = np.full([len(axes[name]) for name in codes], -1)
        positions[tuple(codes.values())] = np.arange(chosen.sizes[dim])
        if (positions >= 0).sum() < chosen.sizes[dim]:
            raise ValueError(f"Several {dim}s show the same labels, so they make no cube.")
        takes[dim] = xr.Variable(list(codes), positions)
        present = present & (takes[dim] >= 0)
    blanks = {"status": np.int8(0), "solved": False, "run": np.int32(-1), "message": ""}
    variables = {
        name: variable.compute().isel(takes).where(present, blanks.get(str(name), np.nan))
        for name, variable in chosen.data_vars.variables.items()
    }
    return xr.Dataset(variables, {**axes, "problem": problem, "method": method}, results.attrs)


class LabelIndex(Index):
    """All the labels of one dimension. A selection keeps the dimension and the store's order."""

    def __init__(self, dim: Hashable, labels: Mapping[Any, np.ndarray]) -> None:
        self.dim, self.labels = dim, dict(labels)

    @classmethod
    def from_variables(cls, variables: Mapping[Any, xr.Variable], *, options: Any) -> Self:
        (dim,) = {dim for variable in variables.values() for dim in variable.dims}
        return cls(dim, {name: variable.values for name, variable in variables.items()})

    def create_variables(self, variables: Any = None) -> dict[Any, xr.Variable]:
        return {name: xr.Variable((self.dim,), values) for name, values in self.labels.items()}

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        if method not in _FILL_METHODS:  # xarray took the label `method` for its own argument
            raise ValueError(
                f"Here, select a method with a dictionary: sel({{'method': {method!r}}})."
            )
        if method is not None or tolerance is not None:
            raise ValueError("Labels are matched exactly. Select a range with a slice.")
        chosen = np.logical_and.reduce(
            [_matches(name, self.labels[name], wanted) for name, wanted in labels.items()]
        )
        if not chosen.any():
            asked = ", ".join(f"{name}={wanted!r}" for name, wanted in labels.items())
            raise KeyError(f"No {self.dim} has {asked}.")
        return IndexSelResult({self.dim: np.flatnonzero(chosen)})

    def isel(self, indexers: Mapping[Any, Any]) -> Self | None:
        picked = indexers[self.dim]
        if isinstance(picked, xr.Variable):
            if picked.dims != (self.dim,):
                return None
            picked = picked.values
        if not isinstance(picked, slice) and np.ndim(picked) != 1:
            return None
        return type(self)(self.dim, {name: values[picked] for name, values in self.labels.items()})

    def equals(self, other: Index, *, exclude: Any = None) -> bool:
        return (
            isinstance(other, LabelIndex)
            and self.labels.keys() == other.labels.keys()
            and all(_same(values, other.labels[name]) for name, values in self.labels.items())
        )

    def join(self, other: Self, how: str = "inner") -> Self:
        mine, theirs = self._rows(self), self._rows(other)
        shared = mine.isin(theirs)
        if how == "inner":
            if len(mine) and len(theirs) and not shared.any():
                raise ValueError(
                    f"These selections have no {self.dim} in common. To compare one with "
                    f"another, first take squeeze({self.dim!r}, drop=True) of each."
                )
            return self._take(shared)
        return self.concat([self, other._take(~theirs.isin(mine))], self.dim)

    def reindex_like(self, other: Self, method: Any = None, tolerance: Any = None) -> dict:
        return {self.dim: self._rows(self).get_indexer(self._rows(other))}

    @classmethod
    def concat(cls, indexes: Any, dim: Hashable, positions: Any = None) -> Self:
        order = slice(None) if positions is None else np.argsort(np.concatenate(positions))
        names = indexes[0].labels
        return cls(
            dim, {name: np.concatenate([i.labels[name] for i in indexes])[order] for name in names}
        )

    def rename(self, name_dict: Mapping[Any, Hashable], dims_dict: Mapping[Any, Hashable]) -> Self:
        labels = {name_dict.get(name, name): values for name, values in self.labels.items()}
        return type(self)(dims_dict.get(self.dim, self.dim), labels)

    def to_pandas_index(self) -> pd.Index:
        return self._rows(self)

    def _take(self, mask: np.ndarray) -> Self:
        return type(self)(self.dim, {name: values[mask] for name, values in self.labels.items()})

    def _rows(self, index: Self) -> pd.MultiIndex:
        """The labels of `index`, in the order in which this one names them."""
        names = list(self.labels)
        return pd.MultiIndex.from_arrays([index.labels[name] for name in names], names=names)


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a is b or np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f")


def _matches(name: str, values: np.ndarray, wanted: Any) -> np.ndarray:
    """Where a coordinate has the value, one of the values, or a value in the closed range."""
    if isinstance(wanted, slice):
        if wanted.step is not None:
            raise ValueError(f"A range of {name} takes no step.")
        inside = np.ones(len(values), bool)
        if wanted.start is not None:
            inside &= values >= wanted.start
        if wanted.stop is not None:
            inside &= values <= wanted.stop
        return inside
    items = list(wanted) if isinstance(wanted, set) else np.asarray(wanted, object).ravel()
    asked = [canonical(item, name) for item in items]
    if values.dtype.kind not in "iuf":
        asked = [as_text(item) for item in asked]
    held = pd.unique(values)
    known = set(held.tolist())
    for item in asked:
        if item not in known and not (item != item and pd.isna(held).any()):
            shown = ", ".join(map(repr, held[:12].tolist())) + (", ..." if len(held) > 12 else "")
            raise KeyError(f"No {name} is {item!r}. There are: {shown}.")
    return pd.Series(values, dtype=values.dtype).isin(np.array(asked, values.dtype)).to_numpy()


def _keeping_class(name: str) -> Callable[..., Any]:
    """xarray's method of that name, whose result would otherwise be a plain xarray object."""

    @wraps(getattr(xr.Dataset, name))
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        return _adopt(getattr(super(_Labelled, self), name)(*args, **kwargs))

    return method


def _adopt(result: Any) -> Any:
    if type(result) in (xr.Dataset, xr.DataArray):
        result.__class__ = Results if isinstance(result, xr.Dataset) else ResultsArray
    return result


class _Labelled:
    """Makes `sel(method=...)` select by that label, where xarray would silently select all."""

    __slots__ = ()

    def sel(self: Any, indexers: Any = None, *options: Any, **labels: Any) -> Any:
        own: dict[str, Any] = {k: labels.pop(k) for k in ("tolerance", "drop") if k in labels}
        if "method" in labels and ("method" not in self.coords or labels["method"] is None):
            own["method"] = labels.pop("method")
        return super().sel({**(indexers or {}), **labels}, *options, **own)  # type: ignore[misc]

    def to_dataframe(self: Any, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """A table with a column for each label, which xarray would leave out as an index."""
        labels = [name for name, index in self.xindexes.items() if isinstance(index, LabelIndex)]
        return super(_Labelled, self.drop_indexes(labels)).to_dataframe(*args, **kwargs)  # type: ignore[misc]

    __array_ufunc__ = _keeping_class("__array_ufunc__")
    astype = _keeping_class("astype")
    clip = _keeping_class("clip")
    fillna = _keeping_class("fillna")
    isin = _keeping_class("isin")
    isnull = _keeping_class("isnull")
    notnull = _keeping_class("notnull")
    where = _keeping_class("where")


class ResultsArray(_Labelled, xr.DataArray):  # type: ignore[misc]
    """One variable of a study."""

    __slots__ = ()


class Results(_Labelled, xr.Dataset):  # type: ignore[misc]
    """A study, or a selection from it."""

    __slots__ = ()

    def _construct_dataarray(self, name: Hashable) -> xr.DataArray:
        return _adopt(super()._construct_dataarray(name))


def require_one_cell(chosen: xr.Dataset) -> None:
    """Refuse a selection of several cells, and name the labels that would tell them apart."""
    if chosen.status.size > 1:
        names = [name for dim in DIMS for name in label_names(chosen, dim)]
        varying = [name for name in names if chosen[name].to_series().nunique(dropna=False) > 1]
        raise StoreError(
            f"These labels select {chosen.status.size} cells. Name also: {', '.join(varying)}."
        )
