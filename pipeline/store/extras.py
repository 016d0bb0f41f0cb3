"""Extras: the user's metrics, and the numbers that solvers report about themselves."""

from typing import TYPE_CHECKING

from pipeline.store.schema import DIMS, RESERVED_NAMES

if TYPE_CHECKING:
    import xarray as xr


def extra_names(results: "xr.Dataset") -> list[str]:
    """The variables of a study that hold a number for each cell and are not built in.

    Parameters
    ----------
    results : xarray.Dataset
        A study or a selection from it.

    Returns
    -------
    list of str
        Metrics, numbers that solvers reported, and what was assigned to the dataset since.

    Examples
    --------
    >>> import xarray as xr
    >>> cells = (("instance", "solver"), [[1.0]])
    >>> extra_names(xr.Dataset({"time": cells, "pivots": cells}))
    ['pivots']
    """
    return [
        str(name)
        for name, variable in results.data_vars.variables.items()
        if name not in RESERVED_NAMES
        and set(variable.dims) == set(DIMS)
        and variable.dtype.kind in "fiu"
    ]
