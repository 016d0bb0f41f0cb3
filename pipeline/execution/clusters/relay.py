"""The part of a run that lives in the Dask scheduler, and passes messages on unread.

A Dask task costs scheduler and client several milliseconds, and fetching its result needs a
connection *to* the worker, which firewalls often forbid. So messages go on the stream that each
worker has opened to the scheduler, as those of Dask's own extensions do.

The driver sends this file as text, so the scheduler needs no copy of the package, and the file may
import the standard library only. The two handlers stay until the scheduler ends, because Dask
drops a worker that sends a message for which there is none. They hold nothing between runs.
"""

import asyncio
from contextlib import suppress
from typing import Any


class _Mailbox:
    """What waits for the driver of one run."""

    def __init__(self, client: str) -> None:
        self.client = client
        self.letters: list[list[Any]] = []
        self.has_letters = asyncio.Event()
        self.workers: dict[str, Any] = {}  # those that the driver knows of, by address


class _Relay:
    def __init__(self, scheduler: Any, op: str) -> None:
        self._scheduler, self._op = scheduler, op
        self._mailboxes: dict[str, _Mailbox] = {}

    def from_worker(self, run: str, seat: str, body: Any, worker: str) -> None:
        self._forget_dead_drivers()
        if mailbox := self._mailboxes.get(run):
            mailbox.letters.append([seat, body])
            mailbox.has_letters.set()

    async def from_driver(
        self, run: str, client: str, letters: Any, patience: float, pause: float, last: bool
    ) -> dict[str, Any]:
        """Send the driver's letters, wait for the workers', and tell who has come and gone."""
        self._forget_dead_drivers()
        if last:
            self._mailboxes.pop(run, None)
            return {}
        mailbox = self._mailboxes.setdefault(run, _Mailbox(client))
        present = self._scheduler.workers
        for body, seats_by_address in letters:
            for address, seats in seats_by_address.items():
                # A new worker at an old address has no handler yet, and would die of the message.
                if present.get(address) is mailbox.workers.get(address, False):
                    message = {"op": self._op, "seats": seats, "body": body}
                    self._scheduler.worker_send(address, message)
        await asyncio.sleep(pause)
        with suppress(TimeoutError):
            await asyncio.wait_for(mailbox.has_letters.wait(), patience)
        mailbox.has_letters.clear()
        letters, mailbox.letters = mailbox.letters, []
        known, now = mailbox.workers, dict(dict.items(present))
        mailbox.workers = now
        return {
            "letters": letters,
            "left": [address for address in known if now.get(address) is not known[address]],
            "joined": [
                [address, str(worker.name), worker.nthreads]
                for address, worker in now.items()
                if known.get(address) is not worker
            ],
        }

    def _forget_dead_drivers(self) -> None:
        for run, mailbox in list(self._mailboxes.items()):
            if mailbox.client not in self._scheduler.clients:
                del self._mailboxes[run]


def install(scheduler: Any, op: str) -> None:
    """Give a scheduler the relay, unless it has it.

    Parameters
    ----------
    scheduler
        A `distributed.Scheduler`.
    op
        The name of the relay's messages.
    """
    if op not in scheduler.handlers:
        relay = _Relay(scheduler, op)
        scheduler.handlers[op] = relay.from_driver
        scheduler.stream_handlers[op] = relay.from_worker
