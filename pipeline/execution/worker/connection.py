"""A supervisor's end of the relay, and what it needs to know of its Dask worker."""

import math
import pickle
import queue
import time
from typing import Any

import psutil
from distributed import get_worker
from distributed.core import Status
from distributed.protocol import Serialize, to_serialize
from distributed.system import MEMORY_LIMIT

from pipeline.execution.messages import Report

_INLINE_BYTES = 2**20  # up to here, copying a message costs less than a Dask frame of its own
_GLANCE_SECONDS = 0.25  # how soon an idle supervisor notices that the run is over
_MEMORY_SHARE = 0.9  # the rest is for the worker itself, and for the time until we look again

_inboxes: dict[str, queue.SimpleQueue] = {}


class Unwanted(Exception):
    """The driver has released the supervisor's task or has gone, or the worker is closing."""


class DriverConnection:
    """The traffic of the supervisor that runs in this thread.

    Parameters
    ----------
    op
        The name of the relay's messages.
    run
        The name of the driver's mailbox.
    key
        That of the supervisor's task.
    """

    def __init__(self, op: str, run: str, key: str) -> None:
        self._worker, self._key = get_worker(), key
        self._born = psutil.Process().create_time()  # a little before Dask starts its count
        self._envelope = {"op": op, "run": run, "seat": key}
        self._inbox = _inboxes[key] = queue.SimpleQueue()
        self._worker.stream_handlers[op] = _deliver

    def send(self, report: Report | None) -> None:
        """Send a report to the driver, or None as a greeting."""
        message = self._envelope | {"body": for_dask(pickle.dumps(report))}
        self._worker.loop.add_callback(self._worker.batched_send, message)

    def receive(self) -> Any:
        """Wait for the driver's next message."""
        while True:
            try:
                return self._inbox.get(timeout=_GLANCE_SECONDS)
            except queue.Empty:
                self.check_wanted()

    def check_wanted(self) -> None:
        """Raise `Unwanted` if the supervisor should end. Dask cannot interrupt a running task."""
        task = self._worker.state.tasks.get(self._key)
        is_open = self._worker.status in (Status.running, Status.paused)
        if not (is_open and task and task.state == "executing"):
            raise Unwanted

    def life_left(self) -> float:
        """The seconds until the worker retires."""
        return (self._worker.lifetime or math.inf) - (time.time() - self._born)

    def memory_limit(self) -> float:
        """The bytes that a child may use. Dask's own watch on the memory does not see children."""
        return _MEMORY_SHARE * (self._worker.memory_manager.memory_limit or MEMORY_LIMIT)

    def close(self) -> None:
        """Take no more messages."""
        _inboxes.pop(self._key, None)


def for_dask(pickled: bytes) -> bytes | Serialize:
    """A message as Dask should carry it: a large one uncopied, and in pieces of any total size."""
    return pickled if len(pickled) <= _INLINE_BYTES else to_serialize(pickled)


def _deliver(seats: list[str], body: bytes) -> None:
    message = pickle.loads(body)
    for seat in seats:
        if inbox := _inboxes.get(seat):
            inbox.put(message)
