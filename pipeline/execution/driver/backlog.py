"""The work that no worker holds. Items are made as they are taken, so millions cost no memory."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from pipeline.errors import SweepError
from pipeline.execution.worker.bench import Item
from pipeline.plan.files import content_of
from pipeline.plan.work import Work
from pipeline.store.schema import Cell, CellStatus


class Backlog:
    def __init__(self, work: Work) -> None:
        self._fresh = _items(work)
        self._fresh_count = int(work.pending.any(axis=1).sum())
        self._returned: deque[Item] = deque()

    def __len__(self) -> int:
        return self._fresh_count + len(self._returned)

    def pop(self) -> Item:
        if self._returned:
            return self._returned.popleft()
        self._fresh_count -= 1
        return next(self._fresh)

    def put_back(self, items: Iterable[Item]) -> None:
        self._returned.extendleft(reversed(list(items)))


def with_content(item: Item) -> Item | list[Cell]:
    """The item with the bytes of its file, or its cells if those cannot be had."""
    if item.recipe.kind != "file":
        return item
    try:
        return item._replace(content=content_of(item.recipe))
    except SweepError as error:
        return [Cell(item.row, j, CellStatus.ERROR, message=str(error)) for j in item.columns]


def _items(work: Work) -> Iterator[Item]:
    rows, columns, pending = work.grid.rows, work.grid.columns, work.pending
    every, start = tuple(columns.tolist()), 0
    counts = pending.sum(axis=1)
    for family in work.plan.families:
        for k in np.flatnonzero(counts[start : start + len(family.seeds)]):
            i = start + int(k)
            needed = every if counts[i] == len(every) else tuple(columns[pending[i]].tolist())
            yield Item(rows.item(i), family.recipe, family.seeds[i - start], needed)
        start += len(family.seeds)
