"""A worker thread's side of a run: it relays batches to its child, and watches it.

Dask cannot cancel a running task, and hands a result over only when its task ends. So a task here
is one short `exchange`, and the child works on from one exchange to the next.
"""

import pickle
import signal
import threading
import time
from collections.abc import Callable

from distributed import get_worker
from distributed.system import MEMORY_LIMIT

from pipeline.execution.messages import Batch, Death, Kind, Report, Setup, Step
from pipeline.execution.provenance import fingerprint
from pipeline.execution.worker.child_handle import Child

START_SECONDS = 600.0  # for imports, on a slow file system
PATIENCE_SECONDS = 3.0  # an exchange with nothing to report ends after this
_NAP_SECONDS = 0.05  # waking for every frame would disturb the timings
_FROM_OUTSIDE = (signal.SIGKILL, signal.SIGTERM, signal.SIGHUP, signal.SIGINT, signal.SIGXCPU)

_lanes: dict[str, "Lane"] = {}


def greet() -> tuple[str, str]:
    """This worker's name, and its version of the package."""
    return str(get_worker().name), fingerprint()


def open_lane(key: str, setup: Setup) -> None:
    """Keep a lane for as long as the driver holds the future `key`, which ends with the driver."""
    worker = get_worker()
    # Dask's own watch on a worker's memory does not see its children.
    memory = setup.memory or 0.9 * (worker.memory_manager.memory_limit or MEMORY_LIMIT)
    _lanes[key] = lane = Lane(setup, memory, is_wanted=lambda: key in worker.state.tasks)

    def close_when_released() -> None:
        while lane.is_wanted():
            time.sleep(0.1)
        _lanes.pop(key).close()

    threading.Thread(target=close_when_released, name=key, daemon=True).start()


def exchange(key: str, batch: Batch | None) -> Report:
    return _lanes[key].exchange(batch)


def _now() -> float:
    return time.clock_gettime(time.CLOCK_MONOTONIC)  # the same in every process


class Lane:
    def __init__(self, setup: Setup, memory: float, is_wanted: Callable[[], bool]) -> None:
        self._setup, self._memory, self.is_wanted = setup, memory, is_wanted
        self._child: Child | None = None
        self._step: Step | None = None
        self._step_began = self._batch_began = self._batch_ends = 0.0
        self._mutex = threading.Lock()

    def exchange(self, batch: Batch | None) -> Report:
        """Pass a batch to an idle child, or with None wait on. A dead child is replaced."""
        with self._mutex:
            if self._child is None:
                self._child = Child(self._setup.threads)
                self._step, self._step_began = Step(Kind.START, -1, -1, START_SECONDS), _now()
                self._child.send(self._setup.study)
            elif batch is not None:
                self._batch_began = _now()
                self._batch_ends = self._batch_began + batch.seconds
                self._child.send(pickle.dumps((self._batch_ends, batch.items)))
            return self._watch(self._child, is_new_batch=batch is not None)

    def close(self) -> None:
        with self._mutex:
            self._kill()

    def _watch(self, child: Child, is_new_batch: bool) -> Report:
        cells: list[bytes] = []
        began = _now()
        while True:
            # Both come before the pipe is emptied, so that no earlier frame can be missed.
            now, exit_code = _now(), child.exit_code()
            received = child.receive()
            finished, last, body = child.frames()
            cells += finished
            report = Report(cells, False, now - self._batch_began)
            if last is not None:
                self._step, self._step_began = last if last.kind < Kind.CELL else None, now
                if last.kind == Kind.IDLE:
                    provenance = pickle.loads(body) if body else None
                    return report._replace(idle=True, provenance=provenance)
                if last.kind == Kind.UNFIT:
                    return report._replace(unfit=body.decode())
            if death := self._death(child, exit_code, is_silent=not received, now=now):
                self._kill()
                return report._replace(death=death)
            # The child overruns a batch by one item, which is worth a short wait.
            is_overdue = now > self._batch_ends + 0.2
            has_news = is_new_batch or (cells and now > began + 0.5)
            if not self.is_wanted() or (
                is_overdue and (has_news or now > began + PATIENCE_SECONDS)
            ):
                return report
            child.wait(_NAP_SECONDS)

    def _death(
        self, child: Child, exit_code: int | None, is_silent: bool, now: float
    ) -> Death | None:
        step = self._step
        if exit_code is not None:
            return Death(step, _ending(exit_code), certain=-exit_code not in _FROM_OUTSIDE)
        if child.memory() > self._memory:  # perhaps through what an earlier solver leaked
            message = f"out of memory: the limit is {self._memory / 1e9:.3g} GB"
            return Death(step, message, certain=False)
        if step and is_silent and now - self._step_began > step.seconds:
            return Death(step, f"killed after {step.seconds:.3g} s", timed_out=True)
        return None

    def _kill(self) -> None:
        if self._child is not None:
            self._child.kill()
        self._child = self._step = None


def _ending(exit_code: int) -> str:
    if exit_code >= 0:
        return f"the process exited with code {exit_code}"
    if -exit_code == signal.SIGKILL:
        return "killed by SIGKILL, most likely for lack of memory"
    names = {number.value: number.name for number in signal.Signals}
    return f"killed by {names.get(-exit_code, -exit_code)} ({signal.strsignal(-exit_code)})"
