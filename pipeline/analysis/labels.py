"""Names for the solvers and instances of a study, and selection by those names."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

import ncp
from ncp.suggest import unknown
from pipeline.store import label_names
from pipeline.store.schema import CORE_LABELS, DIMS


def as_grid(results: xr.Dataset) -> xr.Dataset:
    """Restore the dimension and the labels that selecting a single value may have dropped."""
    if "solved" not in results or "status" not in results:
        raise ValueError("these are not the results of a study: `solved` or `status` is missing")
    for dim in DIMS:
        if dim not in results.dims:
            results = results.expand_dims(dim)
        for name, absent in CORE_LABELS[dim].items():
            if name not in results.coords or results[name].ndim == 0:
                value = results[name].values if name in results.coords else np.array(absent)
                values = np.repeat(value, results.sizes[dim])
                results = results.drop_vars(name, errors="ignore")
                results = results.assign_coords({name: (dim, values)})
    return results


def label_text(value: Any) -> str:
    """A label as one would type it, and "" where there is none."""
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        # The shortest text that reads back to the same float, so that labels never collide.
        return repr(float(value)).removesuffix(".0").replace("e-0", "e-")
    return "" if value is None else str(value)


def label_column(results: xr.Dataset, name: str) -> list[str]:
    """The values of one label as text."""
    return [label_text(value) for value in results[name].values.tolist()]


def has_own_names(results: xr.Dataset) -> bool:
    """Whether the user has named the solvers."""
    return results["solver"].dtype.kind in "OUT"


def solver_names(results: xr.Dataset) -> list[str]:
    """A name for each solver, such as ``algorithm1 theta=rational epsilon=1e-9``.

    It holds θ and ε, and the further options that vary within the method or are not at their
    defaults. Names of your own, given by ``results.assign_coords(solver=[...])``, come first.
    """
    results = as_grid(results)
    if has_own_names(results):
        names = label_column(results, "solver")
    else:
        names = spell_solvers(results, always=("theta", "epsilon"), varied=True)
    seen: Counter[str] = Counter()
    for index, name in enumerate(names):
        seen[name] += 1
        if seen[name] > 1:
            names[index] = f"{name} #{seen[name]}"
    return names


def spell_solvers(results: xr.Dataset, *, always: Sequence[str], varied: bool) -> list[str]:
    """Each method with its labels in `always`, its unusual options and, if asked, varied ones."""
    methods = label_column(results, "method")
    built_in = set(methods) & set(ncp.methods.names())
    defaults = {method: ncp.methods.defaults(method) for method in built_in}
    names = list(methods)
    for label in label_names(results, "solver"):
        if label in CORE_LABELS["solver"] and label not in always:
            continue
        values = label_column(results, label)
        variety = _variety(methods, values)
        for j, (method, value) in enumerate(zip(methods, values, strict=True)):
            usual = label_text(defaults.get(method, {}).get(label, value))
            if value and (label in always or value != usual or (varied and variety[method] > 1)):
                names[j] += f" {label}={value}"
    return names


def family_names(results: xr.Dataset, *, full: bool = False) -> list[str]:
    """For each instance, its problem with the parameters that vary, or all, but size and seed."""
    problems = label_column(results, "problem")
    names = list(problems)
    for label in label_names(results, "instance"):
        if label not in (*CORE_LABELS["instance"], "digest"):
            values = label_column(results, label)
            variety = _variety(problems, values)
            for i, (problem, value) in enumerate(zip(problems, values, strict=True)):
                if value and (full or variety[problem] > 1):
                    names[i] += f" {label}={value}"
    return names


def instance_names(results: xr.Dataset) -> list[str]:
    """A name for each instance, such as ``random_lcp n=100 seed=3``."""
    names = family_names(results)
    for label in ("n", "seed"):
        for i, value in enumerate(results[label].values.tolist()):
            if value >= 0:
                names[i] += f" {label}={value}"
    return names


def _variety(groups: list[str], values: list[str]) -> Counter[str]:
    """How many distinct values each group has."""
    return Counter(group for group, _ in set(zip(groups, values, strict=True)))


def display_name(name: str) -> str:
    """A solver's name in the paper's symbols, for figures and pages."""
    for word, symbol in (("theta", "θ"), ("epsilon", "ε"), ("lam", "λ")):
        name = name.replace(f" {word}=", f" {symbol}=")
    return name


def find_solvers(results: xr.Dataset, pattern: str) -> list[int]:
    """Positions of the solvers that have this full name, or else all of its words."""
    names = solver_names(results)
    methods = label_column(results, "method")
    if pattern in names and pattern not in methods:
        return [names.index(pattern)]
    found = [
        index
        for index, (name, method) in enumerate(zip(names, methods, strict=True))
        if pattern == method or _has_words(name, pattern)
    ]
    if not found:
        raise ValueError(unknown("solver", pattern, list(dict.fromkeys(methods + names))))
    return found


def _find_instances(results: xr.Dataset, patterns: list[str]) -> list[int]:
    """Positions of the instances of the problems that have these names, or else all their words."""
    columns = label_column(results, "problem"), family_names(results)
    rows = list(zip(*columns, family_names(results, full=True), strict=True))
    families = list(dict.fromkeys(rows))
    kept: set[tuple[str, ...]] = set()
    for pattern in patterns:
        found = [row for row in families if pattern in row[:2]]
        found = found or [row for row in families if _has_words(row[2], pattern)]
        if not found:
            choices = dict.fromkeys(name for row in families for name in row[:2])
            raise ValueError(unknown("problem", pattern, list(choices)))
        kept.update(found)
    return [i for i, row in enumerate(rows) if row in kept]


def _has_words(name: str, pattern: str) -> bool:
    wanted = {_normal(word) for word in pattern.split()}
    return bool(wanted) and wanted <= {_normal(word) for word in name.split()}


def _normal(word: str) -> str:
    """Make ``epsilon=1e-3`` and ``epsilon=0.001`` one word."""
    label, _, value = word.partition("=")
    try:
        return f"{label}={label_text(float(value))}"
    except ValueError:
        return word


def select(
    results: xr.Dataset,
    *,
    solvers: str | Iterable[str] | None = None,
    problems: str | Iterable[str] | None = None,
    n: int | Iterable[int] | None = None,
) -> xr.Dataset:
    """Keep some solvers, problems and sizes, without loading any results.

    Unlike ``.sel`` this mixes methods with variants: a solver or a problem is given by any words of
    its name, as in ``["auto", "algorithm1 epsilon=1e-9"]`` or ``"p4 start=1"``.
    """
    results = as_grid(results)
    if "column" not in results.coords:
        results = results.assign_coords(column=("solver", np.arange(results.sizes["solver"])))
    if solvers is not None:
        found = {index for name in _listed(solvers) for index in find_solvers(results, name)}
        results = results.isel(solver=sorted(found))
    if problems is not None:
        patterns = [label_text(name) for name in _listed(problems)]
        results = results.isel(instance=_find_instances(results, patterns))
    if n is not None:
        sizes, wanted = label_column(results, "n"), [label_text(size) for size in _listed(n)]
        for size in wanted:
            if size not in sizes:
                raise ValueError(unknown("size", size, list(dict.fromkeys(sizes))))
        results = results.isel(instance=np.flatnonzero(np.isin(sizes, wanted)))
    return results


def _listed(value: Any) -> list[Any]:
    return [value] if np.isscalar(value) else list(value)
