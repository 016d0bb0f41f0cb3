"""Calls of `lane`'s functions on chosen workers, as Dask tasks whose outcomes arrive on a queue."""

import asyncio
import pickle
import queue
import uuid
from concurrent.futures import Future as Waiter
from concurrent.futures import wait
from functools import partial
from typing import Any, NamedTuple

from distributed import Client, Future

# A task is source text and bytes. The scheduler then needs no copy of this package, and a worker
# that has none, or another Python, answers with a plain error.
_SUPERVISOR = "__import__('pipeline.execution.worker.supervisor', fromlist='_')"
_CALL = f"getattr({_SUPERVISOR}, name)(*loads(arguments))"


class Call(NamedTuple):
    future: Future
    waiter: Waiter

    def cancel(self) -> None:
        self.future.release()  # which ends the waiter too


class Remote:
    def __init__(self, client: Client) -> None:
        self._client = client
        self.answered: queue.SimpleQueue[tuple[Any, Waiter]] = queue.SimpleQueue()

    def call(self, owner: Any, address: str, name: str, *arguments: Any, key: str = "") -> Call:
        """Start a call. `(owner, waiter)` is put on `answered` when it ends."""
        scope = {"name": name, "arguments": pickle.dumps(arguments), "loads": pickle.loads}
        future = self._client.submit(
            partial(eval, _CALL, scope), key=key or new_key(name), workers=[address], pure=False
        )
        # Fetched on the client's loop: were the worker to vanish now, the fetch would never end.
        fetch = self._client.gather(future, asynchronous=True, direct=False)
        loop: Any = self._client.loop
        waiter = asyncio.run_coroutine_threadsafe(fetch, loop.asyncio_loop)
        waiter.add_done_callback(lambda done: self.answered.put((owner, done)))
        return Call(future, waiter)


def cancel_all(calls: list[Call]) -> None:
    """Cancel calls and see them end, which they would do noisily after the client has closed."""
    for call in calls:
        call.cancel()
    wait([call.waiter for call in calls], timeout=2)


def new_key(name: str) -> str:
    return f"{name}-{uuid.uuid4().hex}"
