"""A sweep's whole table, checked before any work."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncp.suggest import unknown
from pipeline.config import values
from pipeline.config.schema import Sweep
from pipeline.errors import SweepError
from pipeline.plan.instances import MAX_INSTANCES, Family, list_families
from pipeline.plan.recipes import search_working_folder
from pipeline.plan.solvers import Solver, list_solvers
from pipeline.store.schema import Entry

MAX_CELLS = 100_000_000


@dataclass(frozen=True)
class Plan:
    """The instances, family by family, and the solvers. `redo` marks those to compute again."""

    families: list[Family]
    solvers: list[Solver]
    redo: np.ndarray

    def instance_entries(self) -> Iterator[Entry]:
        for family in self.families:
            spec = family.recipe.to_json()
            for seed in family.seeds:
                yield {**family.labels, "seed": seed}, spec

    def solver_entries(self) -> list[Entry]:
        return [(solver.labels, solver.recipe.to_json()) for solver in self.solvers]

    def targets(self) -> list[str]:
        """The user's functions that the workers need."""
        parts: list[Family | Solver] = [*self.families, *self.solvers]
        return sorted({target for part in parts for target in part.recipe.targets()})


def make_plan(sweep: Sweep, redo: Sequence[Mapping[str, Any]]) -> Plan:
    search_working_folder()
    try:
        solvers, families = list_solvers(sweep), list_families(sweep)
    except ValueError as error:
        raise SweepError(str(error)) from error
    instances = sum(len(family.seeds) for family in families)
    if instances > MAX_INSTANCES or instances * len(solvers) > MAX_CELLS:
        raise SweepError(
            f"the sweep has {instances:,} instances and {instances * len(solvers):,} solves; "
            f"the limits are {MAX_INSTANCES:,} and {MAX_CELLS:,}"
        )
    _refuse_namesakes("problem", families)
    _refuse_namesakes("method", solvers)
    marked = np.zeros(len(solvers), bool)
    for labels in redo:
        marked |= _selected(solvers, labels)
    return Plan(families, solvers, marked)


def _refuse_namesakes(label: str, parts: Sequence[Family | Solver]) -> None:
    """The store would take two functions with one name and the same arguments for one."""
    seen: dict[str, list[str]] = {}
    for part in parts:
        key, targets = repr(sorted(part.labels.items())), part.recipe.targets()
        if seen.setdefault(key, targets) != targets:
            both = " and ".join(dict.fromkeys(itertools.chain(seen[key], targets)))
            raise SweepError(f"{both} share the {label} label {part.labels[label]!r}; rename one")


def _selected(solvers: list[Solver], labels: Mapping[str, Any]) -> np.ndarray:
    chosen = np.ones(len(solvers), bool)
    for label, wanted in labels.items():
        have = [solver.labels.get(label) for solver in solvers]
        choices = dict.fromkeys(str(value) for value in np.array(have, object)[chosen])
        chosen &= [value in values.listed(wanted) for value in have]
        if not chosen.any():
            valid = [choice for choice in choices if choice != "None"]
            raise SweepError(f"redo: {unknown(f'{label} in this sweep', wanted, valid)}")
    return chosen
