"""Whose fault it is when a child dies or a worker vanishes."""

import logging
from collections import Counter
from collections.abc import Iterable

from pipeline.execution.messages import Death, Kind
from pipeline.execution.worker.bench import Item
from pipeline.store.schema import Cell, CellStatus

log = logging.getLogger(__name__)

ALONE_AFTER_LOSSES = 2
MAX_LOSSES = 5


class Blame:
    def __init__(self) -> None:
        self.stay_cold: set[int] = set()  # columns whose warm-up kills
        self._deaths: set[tuple[int, int, str]] = set()
        self._losses: Counter[tuple[int, int]] = Counter()

    def verdict(self, death: Death, item: Item) -> list[Cell]:
        """The cells that a death in `item` costs. An expiring job signals the child too."""
        assert death.step is not None
        kind, row, column, _ = death.step
        if not death.certain and (row, column, death.message) not in self._deaths:
            self._deaths.add((row, column, death.message))
            return []
        status = CellStatus.TIMEOUT if death.timed_out else CellStatus.CRASHED
        if kind == Kind.WARM_UP:
            self.stay_cold.add(column)
            return []
        if kind == Kind.BUILD:
            message = f"building the problem: {death.message}"
            return [Cell(row, j, status, message=message) for j in item.columns]
        return [Cell(row, column, status, message=death.message)]

    def after_loss(self, items: Iterable[Item]) -> list[Item]:
        """What to run again of the items that were lost with a worker.

        A solve that outlasts every job, or takes its worker down, must not do so for ever. Cells
        that are lost repeatedly run alone, and in the end are left pending.
        """
        again = []
        for item in items:
            self._losses.update((item.row, j) for j in item.columns)
            if not self.is_suspect(item):
                again.append(item)
                continue
            kept = [j for j in item.columns if self._losses[item.row, j] < MAX_LOSSES]
            again += [item._replace(columns=(j,)) for j in kept]
            if len(kept) < len(item.columns):
                log.warning(
                    "A solve of %s lost its worker %d times, and stays pending. It may need more "
                    "walltime or memory than a job has.",
                    item.recipe.source,
                    MAX_LOSSES,
                )
        return again

    def is_suspect(self, item: Item) -> bool:
        return self._losses.get((item.row, item.columns[0]), 0) >= ALONE_AFTER_LOSSES
