"""The driver's loop: keep every worker thread supplied, and store what comes back.

Each thread holds one batch at most, sized from the cost of its last to take about
`BATCH_SECONDS`. A batch that overruns gives back the items that it has not begun, so a wrong
estimate never leaves quick solves waiting behind a slow one.
"""

import logging
import math
import pickle
import queue
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

from pipeline.errors import SweepError, describe
from pipeline.execution.clusters.pool import Pool
from pipeline.execution.driver.backlog import Backlog, with_content
from pipeline.execution.driver.blame import Blame
from pipeline.execution.driver.recording import Sink
from pipeline.execution.driver.remote_calls import Call, Remote, cancel_all, new_key
from pipeline.execution.messages import Batch, Death, Kind, Report, Setup
from pipeline.execution.provenance import fingerprint
from pipeline.execution.worker.bench import Item
from pipeline.interrupts import signals_deferred
from pipeline.store.schema import Cell

log = logging.getLogger(__name__)

BATCH_SECONDS = 1.0
SECONDS_A_SEAT = 0.02  # with many seats, batches lengthen so that the driver keeps up
MAX_BATCH_SECONDS = 3.0
MAX_BATCH_CELLS = 20_000
ROSTER_SECONDS = 1.0
MAX_SETBACKS = 3


@dataclass(eq=False)
class _Seat:
    """One thread of one worker."""

    address: str
    call: Call | None = None  # None while it is idle
    name: str = ""
    lane: Call | None = None  # the worker closes the lane when this is released
    key: str = ""
    items: list[Item] = field(default_factory=list)
    batch_cells: int = 1
    cells_done: int = 0  # of the present batch
    setbacks: int = 0  # since it last delivered

    def give_up_calls(self) -> list[Call]:
        calls, self.call, self.lane = [self.call, self.lane], None, None
        return list(filter(None, calls))


class Dispatcher:
    def __init__(self, pool: Pool, setup: Setup, backlog: Backlog, sink: Sink) -> None:
        self._pool, self._setup, self._backlog, self._sink = pool, setup, backlog, sink
        self._remote, self._blame = Remote(pool.client), Blame()
        self._seats: list[_Seat] = []
        self._met: set[str] = set()
        self._refused: dict[str, str] = {}  # the reasons by address, since the last delivery
        self._warned: set[str] = set()
        self._next_roster = 0.0

    def run(self) -> None:
        try:
            while self._backlog or any(seat.items for seat in self._seats):
                if time.monotonic() >= self._next_roster:
                    self._check_roster()
                for seat in self._seats:
                    if seat.call is None and self._backlog:
                        self._send_batch(seat)
                self._take_answers()
        finally:
            cancel_all([call for seat in self._seats for call in seat.give_up_calls()])

    def _check_roster(self) -> None:
        threads = self._pool.threads()
        for seat in [seat for seat in self._seats if seat.address not in threads]:
            if seat.items:
                log.info("The worker %s has gone; its work will run again.", seat.name)
            self._remove(seat)
        for address in threads.keys() - self._met:
            for _ in range(threads[address]):
                self._seats.append(seat := _Seat(address))
                self._ask(seat, self._on_greeting, "greet")
        self._met = set(threads)
        if not self._seats and len(self._refused) >= self._pool.attempts:
            raise SweepError(_refusal(*self._refused.popitem()))
        unfinished = len(self._backlog) + sum(len(seat.items) for seat in self._seats)
        workers = [(seat.name, bool(seat.items)) for seat in self._seats if seat.name]
        self._sink.show(self._pool.tend(workers, unfinished))
        pause = ROSTER_SECONDS if workers else 0.1
        self._next_roster = time.monotonic() + pause

    def _take_answers(self) -> None:
        try:
            answers = [self._remote.answered.get(timeout=0.1)]
        except queue.Empty:
            return
        answers += [self._remote.answered.get() for _ in range(self._remote.answered.qsize())]
        for (seat, then), waiter in answers:
            if seat.call is None or seat.call.waiter is not waiter:
                continue
            seat.call = None
            try:
                answer = waiter.result()
            except (Exception, CancelledError) as error:
                self._on_failure(seat, error)
            else:
                then(seat, answer)

    def _ask(
        self,
        seat: _Seat,
        then: Callable[[_Seat, Any], None],
        name: str,
        *arguments: Any,
        key: str = "",
    ) -> None:
        seat.call = self._remote.call((seat, then), seat.address, name, *arguments, key=key)

    def _on_greeting(self, seat: _Seat, greeting: tuple[str, str]) -> None:
        seat.name, version = greeting
        if self._pool.is_remote and version != fingerprint():
            self._refuse(
                seat,
                f"it has ncp-pipeline {version} and this process has {fingerprint()}. "
                "Install the same on both, and restart the workers",
            )
            return
        seat.key = new_key("lane")
        self._ask(
            seat,
            lambda seat, _: self._listen(seat),
            "open_lane",
            seat.key,
            self._setup,
            key=seat.key,
        )
        seat.lane = seat.call

    def _listen(self, seat: _Seat, batch: Batch | None = None) -> None:
        self._ask(seat, self._on_report, "exchange", seat.key, batch)

    def _send_batch(self, seat: _Seat) -> None:
        """An item that the seat still holds goes first: its solvers belong on one worker."""
        self._backlog.put_back(seat.items)
        seat.items, seat.cells_done = [], 0
        most, cells = math.ceil(len(self._backlog) / len(self._seats)), 0
        sent: list[Item] = []
        while len(seat.items) < most and cells < seat.batch_cells and self._backlog:
            item = self._backlog.pop()
            goes_alone = item.recipe.kind == "file" or self._blame.is_suspect(item)
            if goes_alone and sent:
                self._backlog.put_back([item])
                break
            if isinstance(loaded := with_content(item), list):
                self._sink.store(loaded)
                continue
            seat.items.append(item)
            sent.append(loaded)
            cells += seat.batch_cells if goes_alone else len(item.columns)
        if sent:
            items = pickle.dumps((frozenset(self._blame.stay_cold), sent))
            self._listen(seat, Batch(items, self._batch_seconds()))

    def _batch_seconds(self) -> float:
        return min(max(BATCH_SECONDS, SECONDS_A_SEAT * len(self._seats)), MAX_BATCH_SECONDS)

    def _on_report(self, seat: _Seat, report: Report) -> None:
        self._deliver(seat, [Cell._make(pickle.loads(cell)) for cell in report.cells])
        if report.unfit:
            self._refuse(seat, report.unfit)
        elif report.death:
            self._on_death(seat, report.death)
        elif report.provenance:
            self._sink.record(report.provenance)
            if seat.items:
                self._send_batch(seat)
        else:
            if seat.cells_done:
                affordable = self._batch_seconds() * seat.cells_done / report.seconds
                seat.batch_cells = int(min(max(0.9 * affordable, 1), MAX_BATCH_CELLS))
            self._keep(seat, 0 if report.idle else 1)
            if not report.idle:
                self._listen(seat)

    def _deliver(self, seat: _Seat, cells: list[Cell]) -> None:
        """Store cells and strike them off the seat's items, in whose order they come."""
        if not cells:
            return
        with signals_deferred():
            self._sink.store(cells)
        self._warn_of_refusals()
        seat.cells_done, seat.setbacks = seat.cells_done + len(cells), 0
        left, finished = len(cells), 0
        while left and left >= len(seat.items[finished].columns):
            left -= len(seat.items[finished].columns)
            finished += 1
        del seat.items[:finished]
        if left:
            seat.items[0] = seat.items[0]._replace(columns=seat.items[0].columns[left:])

    def _keep(self, seat: _Seat, count: int) -> None:
        self._backlog.put_back(seat.items[count:])
        del seat.items[count:]

    def _on_death(self, seat: _Seat, death: Death) -> None:
        log.debug("A solving process of %s ended: %s", seat.name, death)
        self._keep(seat, 1)
        if death.step and death.step.kind != Kind.START:
            self._deliver(seat, self._blame.verdict(death, seat.items[0]))
        elif (setbacks := seat.setbacks + 1) < MAX_SETBACKS:
            seat.setbacks = setbacks
        else:
            self._refuse(seat, f"its solving process does not start ({death.message})")
            return
        self._listen(seat)

    def _on_failure(self, seat: _Seat, error: BaseException) -> None:
        log.debug("A task on %s failed: %s", seat.address, describe(error))
        if seat.address not in self._pool.threads():
            self._remove(seat)
        elif not seat.name and isinstance(error, ImportError | AttributeError):
            self._refuse(
                seat,
                f"it lacks ncp-pipeline {fingerprint()} ({describe(error)}). "
                "Install it there, and restart the workers",
            )
        elif seat.setbacks + 1 >= MAX_SETBACKS:
            self._refuse(seat, describe(error))
        else:
            self._remove(seat)
            self._seats.append(again := _Seat(seat.address, setbacks=seat.setbacks + 1))
            self._ask(again, self._on_greeting, "greet")

    def _refuse(self, seat: _Seat, reason: str) -> None:
        self._remove(seat)
        self._refused[seat.address] = reason
        if all(other.address != seat.address for other in self._seats):
            self._pool.dismiss(seat.address)

    def _warn_of_refusals(self) -> None:
        """Now that another worker delivers, they are no reason to stop."""
        while self._refused:
            address, reason = self._refused.popitem()
            if reason not in self._warned:
                self._warned.add(reason)
                log.warning("warning: %s", _refusal(address, reason))

    def _remove(self, seat: _Seat) -> None:
        self._seats.remove(seat)
        self._backlog.put_back(self._blame.after_loss(seat.items))
        for call in seat.give_up_calls():
            call.cancel()


def _refusal(address: str, reason: str) -> str:
    return f"the worker {address} cannot be used: {reason}"
