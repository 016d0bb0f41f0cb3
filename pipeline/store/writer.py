"""The driver's side of a store: extend it by labels, learn what is pending, write cells."""

import logging
import os
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from pipeline.store import growth, guests, labels, recovery, table, traces
from pipeline.store.extras import Sieve
from pipeline.store.labels import Placement
from pipeline.store.layout import Layout
from pipeline.store.location import is_vacant, locate
from pipeline.store.lock import Lock
from pipeline.store.metadata import is_touched, load
from pipeline.store.schema import COUNTS, DIMS, NUMBERS, Cell, CellStatus, Entry, StoreError
from pipeline.store.settings import are_lost, as_json, check_comparable

log = logging.getLogger(__name__)

COMMIT_SECONDS = 1.0
# A commit rewrites each block that it touches, so cells from all over a large study make it slow.
# The pause after it then grows, to keep commits at a tenth of the time, up to what a kill may cost.
_PAUSE_PER_COMMIT_SECOND = 9.0
_LONGEST_PAUSE_SECONDS = 15.0
_MESSAGE_CHARACTERS = 2000  # a screenful of a traceback
_BUFFER_BYTES = 2**26  # at half of this a commit begins, and beyond it `write` waits for the disk
_CELL_BYTES, _EXTRA_BYTES = 600, 100  # what a buffered cell and each of its extras take in memory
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
    failure there is raised by the next call. A run that changes nothing is not recorded, and
    leaves a store of format 1 in that format.

    Parameters
    ----------
    study : path
        The study's folder or its store. A URL is refused.
    settings : mapping
        What all runs of the study must share.
    run : mapping
        This run's record.

    Raises
    ------
    StoreError
        If the store is foreign, damaged, too new, in use, or has other settings.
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
        self._closed = False
        self._hurry = threading.Event()  # ends the pause between two commits
        self._sieve, self._guests_named = Sieve(), False
        with _explained(self._root, "write"):
            _existing(self._root, settings)  # a refusal must not leave even a lock file behind
            self._root.parent.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(self._root.resolve())
            try:
                self._layout = _existing(self._root, settings)
                if self._layout:
                    layout, self._status = recovery.recovered(self._root)
                    self._layout = _with_settings(layout, self._settings)
                self._earlier_runs = self._layout.runs if self._layout else ()
            except BaseException:
                self._lock.release()
                raise
        self._committer = threading.Thread(target=self._keep_committing, name="store", daemon=True)
        self._committer.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def amend(self, dim: str, entries: Mapping[int, Entry]) -> None:
        """Replace the labels and specs at these positions of `dim`, all or none, keeping cells.

        Raises
        ------
        StoreError
            If two instances or solvers would have the same labels.
        """
        self._check_usable()
        if not entries:
            return
        if self._layout is None:
            raise ValueError("There is no store to amend yet.")
        if changed := growth.amendment(self._layout, dim, entries):
            with self._changing() as layout:
                self._layout = growth.amend(layout, dim, changed)

    def extend(self, instances: Iterable[Entry], solvers: Iterable[Entry]) -> Grid:
        """Add the instances and solvers that the store lacks, creating it if need be."""
        added = _place(self._layout, instances, solvers)
        if self._layout is None:
            with self._disk_mutex, _explained(self._root, "write"):
                self._lock.check()
                self._layout = growth.create(self._root, added, self._settings, [self._run])
        elif any(placement.new_keys for placement in added.values()):
            with self._changing() as layout:
                self._layout = growth.grow(layout, added)
        self._status = _padded(self._status, added)
        return _grid(self._status, added)

    def reset(self, grid: Grid, mask: np.ndarray) -> Grid:
        """Make the cells of `grid` where `mask` holds pending again, for a retry or a redo."""
        self.flush()
        cells = np.ix_(grid.rows, grid.columns)
        i, j = np.nonzero(mask & (self._status[cells] != CellStatus.PENDING))
        if self._layout and len(i):
            with self._changing() as layout:
                table.clear(layout, grid.rows[i], grid.columns[j])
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
                size = _CELL_BYTES + len(record) + _EXTRA_BYTES * len(cell.extra or ())
                with self._buffer_mutex:
                    self._buffer.append(
                        (cell._replace(x=None, history=None) if record else cell, record)
                    )
                    self._buffered_bytes += size
                self._status[cell.row, cell.column] = cell.status
                if self._buffered_bytes > _BUFFER_BYTES:
                    self.flush()
                elif 2 * self._buffered_bytes > _BUFFER_BYTES >= 2 * (self._buffered_bytes - size):
                    self._hurry.set()

    def record(self) -> None:
        """Write this run's record now, even if it changes no cell. `extend` comes first."""
        self._check_usable()
        if self._layout:
            with self._changing() as layout:
                self._record_run(layout)

    def update_run(self, **provenance: Any) -> None:
        """Add to this run's record, such as the workers' hardware once they have joined.

        It reaches the disk with the next commit, so a thousand workers cost no thousand commits.
        """
        self._run = {**self._run, **as_json(provenance)}

    def flush(self) -> None:
        """Return once every cell given to `write` is on disk."""
        self._check_usable()
        self._commit()

    def close(self) -> None:
        """Commit what is buffered, even after a failure since space may be free now, and unlock."""
        if self._closed:
            return
        self._closed = True
        self._hurry.set()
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
            if self._layout is None:
                return
            if not batch:
                if self._layout.runs[len(self._earlier_runs) :] not in ((), (self._run,)):
                    with self._changing() as layout:
                        self._record_run(layout)
                return
            cells, records = zip(*batch, strict=True)
            positions, values = _columns(cells, run=len(self._earlier_runs))
            extras = self._sieve.columns([cell.extra for cell in cells], self._layout.extras)
            with self._changing() as layout:
                layout = self._add_extras(self._record_run(layout), extras)
                values |= {layout.extras[name]: _afresh(each) for name, each in extras.items()}
                values["trace_offset"] = traces.append(layout.root, records)
                table.put(layout, positions[0], positions[1], values)
            # Dropped only now, so that a commit cut short by Ctrl-C is repeated by `close`.
            with self._buffer_mutex:
                del self._buffer[: len(batch)]
                self._buffered_bytes -= size

    def _keep_committing(self) -> None:
        pause = COMMIT_SECONDS
        try:
            while True:
                self._hurry.wait(pause)
                self._hurry.clear()
                if self._closed:
                    return
                started = time.monotonic()
                self._commit()
                pause = _PAUSE_PER_COMMIT_SECOND * (time.monotonic() - started)
                pause = max(COMMIT_SECONDS, min(pause, _LONGEST_PAUSE_SECONDS))
        except Exception as error:
            self._failure = error

    def _record_run(self, layout: Layout) -> Layout:
        recorded = replace(layout, runs=(*self._earlier_runs, self._run))
        if recorded != layout:
            recorded.commit()
            self._layout = recorded
        return recorded

    def _add_extras(self, layout: Layout, names: Iterable[str]) -> Layout:
        if new := [name for name in names if name not in layout.extras]:
            self._layout = layout = growth.add_extras(layout, new)
            for name in new:
                if (variable := layout.extras[name]) != name:
                    log.warning("The name %s is taken, so that extra is %s.", name, variable)
        return layout

    def _check_usable(self) -> None:
        if self._failure:
            raise self._failure
        if self._closed:
            raise ValueError("The writer is closed.")

    @contextmanager
    def _changing(self) -> Iterator[Layout]:
        """The existing store, ready for a change: still ours, in order, and of today's format."""
        with self._disk_mutex, _explained(self._root, "write"):
            self._lock.check()
            assert self._layout is not None
            if is_touched(self._layout.source):
                self._layout = recovery.heal(replace(self._layout, touched=True))
            if self._layout.version == 1:
                self._layout = growth.migrate(self._layout)
            if not self._guests_named:
                self._guests_named = True
                _name_guests(self._layout)
            yield self._layout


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


def _with_settings(layout: Layout, settings: Mapping[str, Any]) -> Layout:
    """The store with this run's settings, if it has lost its own."""
    if settings and are_lost(layout):
        layout = replace(layout, settings=settings)
        layout.commit()
        log.warning(
            "xarray wiped the settings of %s, so it now has those of this run. Of these, only tol "
            "could be checked against its results.",
            layout.source,
        )
    return layout


def _name_guests(layout: Layout) -> None:
    if names := guests.names(layout.root, {*layout.names(), "column"}):
        log.warning(
            "What you added to the store (%s) is kept, but not brought up to date: its new cells "
            "are NaN (0 or False if it holds no floats), and redone cells keep their old values.",
            ", ".join(names),
        )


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


def _columns(cells: Sequence[Cell], run: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rows and columns of cells, and an array for each variable that is one of their fields."""
    fields = dict(zip(Cell._fields, zip(*cells, strict=True), strict=True))
    values = {"status": np.array(fields["status"], np.int8)}
    for name in (*NUMBERS, "doubts"):
        numbers = _afresh(np.array(fields[name], float))
        values[name] = np.where(numbers >= 0, numbers, np.nan) if name in COUNTS else numbers
    messages = [text and labels.as_text(text)[:_MESSAGE_CHARACTERS] for text in fields["message"]]
    values["message"] = np.array(messages, object)
    values["solved"] = values["status"] == CellStatus.SOLVED
    values["run"] = np.full(len(messages), run)
    return np.array([fields["row"], fields["column"]], np.int64), values


def _afresh(numbers: np.ndarray) -> np.ndarray:
    """The numbers with new NaNs, since one read from a store may be the mark of a pending cell."""
    return np.where(np.isnan(numbers), np.nan, numbers)
