"""The driver's side of a store: extend it by labels, learn what is pending, write cells."""

import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from pipeline.store import disk, growth, labels, table, traces
from pipeline.store.labels import Placement
from pipeline.store.layout import Layout, is_vacant, load, locate
from pipeline.store.lock import Lock
from pipeline.store.schema import COUNTS, DIMS, NUMBERS, Cell, CellStatus, Entry, StoreError
from pipeline.store.settings import as_json, check_comparable

COMMIT_SECONDS = 1.0
_MESSAGE_CHARACTERS = 2000
_BUFFER_BYTES = 2**26  # beyond this `write` waits for the disk
_CELL_BYTES = 600  # what a buffered cell takes in memory, without its trace
_FINISHED = frozenset(CellStatus) - {CellStatus.PENDING}


@dataclass(frozen=True)
class Grid:
    """The cells that a sweep asks for, in the sweep's order.

    `rows` and `columns` are the positions of its instances and solvers in the store, and
    `status[i, j]` is that of the cell (`rows[i]`, `columns[j]`).
    """

    rows: np.ndarray
    columns: np.ndarray
    status: np.ndarray


def preview(
    study: str | os.PathLike[str],
    settings: Mapping[str, Any],
    instances: Iterable[Entry],
    solvers: Iterable[Entry],
) -> Grid:
    """What `StoreWriter.extend` would return, without locking, creating or changing anything."""
    root = locate(study)
    with _explained(root, "read"):
        layout = _existing(root, settings)
        status = table.survey(layout).status if layout else np.zeros((0, 0), np.int8)
        added = _place(layout, instances, solvers)
    return _grid(_padded(status, added), added)


class StoreWriter:
    """The one writer of a study's store, to be used in a `with` block.

    `write` only buffers. A thread commits every second, however long the caller is busy, and a
    failure there is raised by the next call. A run that changes nothing is not recorded.
    """

    def __init__(
        self, study: str | os.PathLike[str], settings: Mapping[str, Any], run: Mapping[str, Any]
    ) -> None:
        self._root = locate(study)
        self._settings, self._run = as_json(settings), as_json(run)
        self._status = np.zeros((0, 0), np.int8)  # of the cells on disk and those in the buffer
        self._buffer: list[tuple[Cell, bytes]] = []
        self._buffered_bytes = 0
        self._buffer_mutex, self._disk_mutex = threading.Lock(), threading.RLock()
        self._failure: Exception | None = None
        self._closed = threading.Event()
        with _explained(self._root, "write"):
            _existing(self._root, settings)  # a refusal must not leave even a lock file behind
            self._root.parent.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(self._root.resolve())
            try:
                self._layout = _existing(self._root, settings)
                self._earlier_runs = self._layout.runs if self._layout else ()
                if self._layout:
                    self._layout, self._status = _recover(self._layout)
            except BaseException:
                self._lock.release()
                raise
        self._committer = threading.Thread(target=self._keep_committing, name="store", daemon=True)
        self._committer.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def extend(self, instances: Iterable[Entry], solvers: Iterable[Entry]) -> Grid:
        """Add the instances and solvers that the store lacks, creating it if need be."""
        added = _place(self._layout, instances, solvers)
        if self._layout is None:
            with self._changing():
                self._layout = growth.create(self._root, added, self._settings, self._run)
        elif any(placement.new_keys for placement in added.values()):
            with self._changing():
                self._layout = growth.grow(self._layout, added)
        self._status = _padded(self._status, added)
        return _grid(self._status, added)

    def reset(self, grid: Grid, mask: np.ndarray) -> Grid:
        """Make the cells of `grid` where `mask` holds pending again, for a retry or a redo."""
        self.flush()
        cells = np.ix_(grid.rows, grid.columns)
        i, j = np.nonzero(mask & (self._status[cells] != CellStatus.PENDING))
        if self._layout and len(i):
            with self._changing():
                table.clear(self._layout, grid.rows[i], grid.columns[j])
            self._status[grid.rows[i], grid.columns[j]] = CellStatus.PENDING
        return replace(grid, status=self._status[cells])

    def write(self, cells: Iterable[Cell]) -> None:
        """Take finished cells. Of two results for one cell, the first stands."""
        self._check_usable()
        height, width = self._status.shape
        for cell in cells:
            if not (0 <= cell.row < height and 0 <= cell.column < width):
                raise ValueError(f"The cell ({cell.row}, {cell.column}) is outside the store.")
            if cell.status not in _FINISHED:
                raise ValueError(f"{cell.status!r} is not the status of a finished cell.")
            if self._status[cell.row, cell.column] == 0:
                record = traces.pack(cell)
                with self._buffer_mutex:
                    self._buffer.append(
                        (cell._replace(x=None, history=None) if record else cell, record)
                    )
                    self._buffered_bytes += _CELL_BYTES + len(record)
                self._status[cell.row, cell.column] = cell.status
                if self._buffered_bytes > _BUFFER_BYTES:
                    self.flush()

    def update_run(self, **provenance: Any) -> None:
        """Add to this run's record, such as the workers' hardware once they have joined."""
        with self._disk_mutex:
            self._run = {**self._run, **as_json(provenance)}
            if self._layout and len(self._layout.runs) > len(self._earlier_runs):
                with self._changing():
                    self._record_run(self._layout)

    def flush(self) -> None:
        """Return once every cell given to `write` is on disk."""
        self._check_usable()
        self._commit()

    def close(self) -> None:
        """Commit what is buffered, even after a failure since space may be free now, and unlock."""
        if self._closed.is_set():
            return
        self._closed.set()
        try:
            self._committer.join()
            self._commit()
        finally:
            with self._disk_mutex:
                self._lock.release()

    def _commit(self) -> None:
        with self._disk_mutex:
            with self._buffer_mutex:
                batch, size = self._buffer.copy(), self._buffered_bytes
            if not batch or self._layout is None:
                return
            cells, records = zip(*batch, strict=True)
            values = _columns(cells, run=len(self._earlier_runs))
            with self._changing():
                self._record_run(self._layout)
                values["trace_offset"] = traces.append(self._root, records)
                table.put(self._layout, values["row"], values["column"], values)
            # Dropped only now, so that a commit cut short by Ctrl-C is repeated by `close`.
            with self._buffer_mutex:
                del self._buffer[: len(batch)]
                self._buffered_bytes -= size

    def _keep_committing(self) -> None:
        try:
            while not self._closed.wait(COMMIT_SECONDS):
                self._commit()
        except Exception as error:
            self._failure = error

    def _record_run(self, layout: Layout) -> None:
        recorded = replace(layout, runs=(*self._earlier_runs, self._run))
        if recorded != layout:
            recorded.commit()
            self._layout = recorded

    def _check_usable(self) -> None:
        if self._failure:
            raise self._failure
        if self._closed.is_set():
            raise ValueError("The writer is closed.")

    @contextmanager
    def _changing(self) -> Iterator[None]:
        with self._disk_mutex, _explained(self._root, "write"):
            self._lock.check()
            yield


@contextmanager
def _explained(root: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"Cannot {verb} {root}: {error.strerror or error}. What is stored is kept; once "
            "that is mended, the same command computes the rest."
        ) from error


def _existing(root: Path, settings: Mapping[str, Any]) -> Layout | None:
    if is_vacant(root):
        return None
    layout = load(root)
    check_comparable(layout, settings)
    return layout


def _recover(layout: Layout) -> tuple[Layout, np.ndarray]:
    """Clear away what an interrupted run left, and return the status of every cell."""
    found = table.survey(layout)
    for index in found.untidy:
        table.tidy(layout, index)
    disk.remove_partials(layout.root)
    layout.commit()
    return growth.restore_names(layout), found.status


def _place(layout: Layout | None, *entries: Iterable[Entry]) -> dict[str, Placement]:
    return {
        dim: labels.place(dim, layout.keys(dim) if layout else [], asked)
        for dim, asked in zip(DIMS, entries, strict=True)
    }


def _padded(status: np.ndarray, added: Mapping[str, Placement]) -> np.ndarray:
    return np.pad(status, [(0, len(added[dim].new_keys)) for dim in DIMS])


def _grid(status: np.ndarray, added: Mapping[str, Placement]) -> Grid:
    rows, columns = (added[dim].positions for dim in DIMS)
    return Grid(rows, columns, status[np.ix_(rows, columns)])


def _columns(cells: Iterable[Cell], run: int) -> dict[str, np.ndarray]:
    """Cells as one array for each variable."""
    fields = dict(zip(Cell._fields, zip(*cells, strict=True), strict=True))
    values = {name: np.array(fields[name], np.int64) for name in ("row", "column", "status")}
    for name in NUMBERS:
        numbers = np.array(fields[name], float)
        # A NaN is written afresh, since one read from a store may be the mark of a pending cell.
        known = numbers >= 0 if name in COUNTS else ~np.isnan(numbers)
        values[name] = np.where(known, numbers, np.nan)
    messages = [text and labels.as_text(text)[:_MESSAGE_CHARACTERS] for text in fields["message"]]
    values["message"] = np.array(messages, object)
    values["solved"] = values["status"] == CellStatus.SOLVED
    values["run"] = np.full(len(messages), run)
    return values
