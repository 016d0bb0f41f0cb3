"""Extras: the user's metrics, and the numbers that solvers report about themselves."""

import logging
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline.store.schema import DIMS, MAX_EXTRAS, RESERVED_NAMES, variable_name_fault

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)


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


class Sieve:
    """Picks out the extras that can be stored. It warns of the rest once, and never raises."""

    def __init__(self) -> None:
        self._warned: set[str] = set()

    def columns(
        self, extras: Sequence[Mapping[str, float] | None], stored: Collection[str]
    ) -> dict[str, np.ndarray]:
        """An array over the cells for each `stored` extra, and for new ones that find room."""
        names = list(stored)
        for name in dict.fromkeys(name for extra in extras if extra for name in extra):
            if name in stored:
                continue
            if fault := variable_name_fault(name):
                self._warn(fault, f"An extra is not stored, since {fault}.")
            elif len(names) < MAX_EXTRAS:
                names.append(name)
            else:
                self._warn(
                    "limit",
                    f"A study holds at most {MAX_EXTRAS} metrics and numbers that solvers report, "
                    f"so {name!r} and any further ones are not stored. The solves themselves are.",
                )
        return {name: self._column(name, extras) for name in names}

    def _column(self, name: str, extras: Sequence[Mapping[str, float] | None]) -> np.ndarray:
        values = [extra.get(name, np.nan) if extra else np.nan for extra in extras]
        return np.array(
            [each if type(each) is float else self._float(name, each) for each in values]
        )

    def _float(self, name: str, value: Any) -> float:
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            self._warn(f"value of {name}", f"The extra {name} is NaN where it was not a float.")
            return np.nan

    def _warn(self, topic: str, message: str) -> None:
        # Bounded, since a solver might make up a new name in each solve.
        if topic not in self._warned and (len(self._warned) < MAX_EXTRAS or topic == "limit"):
            self._warned.add(topic)
            log.warning("%s", message)
