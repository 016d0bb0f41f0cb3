"""The driver's end of the relay: it starts supervisors, and exchanges messages with them."""

import hashlib
import inspect
import pickle
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import dask
from distributed import Client, Future

from pipeline.errors import SweepError, describe
from pipeline.execution.clusters import relay
from pipeline.execution.messages import Parcel, Report, Setup
from pipeline.execution.worker.connection import for_dask

_SOURCE = inspect.getsource(relay)
_OP = f"ncp_pipeline_{hashlib.sha256(_SOURCE.encode()).hexdigest()[:8]}"  # versions can coexist
# A task is source text too, so a worker without this package answers with a plain error.
_TASK = (
    "__import__('pipeline.execution.worker.supervisor', fromlist='_')"
    ".supervise(key.decode(), *common)"
)
_FAREWELL_SECONDS = 2  # a scheduler that misses the farewell tidies up when the client closes


class News(NamedTuple):
    """What has happened since the last exchange."""

    messages: list[tuple[str, Report | None]]  # each with the key of its supervisor
    left: list[str]  # the workers' addresses
    joined: list[tuple[str, str, int]]  # their addresses, names and numbers of threads


class _Installer:
    """Unpickles as a function that installs the relay, whatever the scheduler's Python."""

    def __reduce__(self) -> tuple[Any, ...]:
        text = "lambda dask_scheduler: exec(source, scope) or scope['install'](dask_scheduler, op)"
        return eval, (text, {"source": _SOURCE, "scope": {"__name__": _OP}, "op": _OP})


class Connection:
    """One run's traffic with the workers.

    Parameters
    ----------
    client
        A client of their scheduler.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._run = client, uuid.uuid4().hex
        self._outgoing: dict[Setup | Parcel, dict[str, list[str]]] = {}
        try:
            client.run_on_scheduler(_Installer())
        except Exception as error:
            raise SweepError(
                f"the scheduler does not take this run's relay ({describe(error)}). "
                "It must allow Client.run_on_scheduler."
            ) from error

    def start_supervisors(self, addresses: list[str], version: str | None) -> list[Future]:
        """Start a supervisor at each of `addresses`, if its worker has `version` of the package.

        Each runs for as long as its future is held, and goes by the future's key. They are
        submitted together, since a busy scheduler takes only a few submissions a second.
        """
        places = {f"supervise-{uuid.uuid4().hex}": [address] for address in addresses}
        task = partial(eval, _TASK, {"common": (_OP, self._run, version)})
        # The keys are wrapped, or Dask would take each for a task that must finish first.
        scopes = [{"key": key.encode()} for key in places]
        with _needing_the_scheduler(), dask.annotate(workers=places.get):
            return self._client.map(task, scopes, key=list(places), pure=False)

    def send(self, address: str, key: str, message: Setup | Parcel) -> None:
        """Put a message into the next exchange. Equal messages travel as one."""
        self._outgoing.setdefault(message, defaultdict(list))[address].append(key)

    def exchange(self, pause: float, patience: float) -> News:
        """Send what waits. Return after `pause` seconds, or `patience` more if nobody writes."""
        letters = [[for_dask(pickle.dumps(m)), dict(to)] for m, to in self._outgoing.items()]
        self._outgoing.clear()
        with _needing_the_scheduler():
            answer = self._call(letters=letters, pause=pause, patience=patience, last=False)
        messages = [(key, pickle.loads(body)) for key, body in answer["letters"]]
        return News(messages, answer["left"], answer["joined"])

    def close(self) -> None:
        """Have the scheduler forget this run."""
        with suppress(Exception):
            self._call(
                letters=[], pause=0, patience=0, last=True, callback_timeout=_FAREWELL_SECONDS
            )

    def _call(self, **arguments: Any) -> Any:
        client = self._client
        if client.scheduler is None:
            raise OSError("the client is closed")
        handler = getattr(client.scheduler, _OP)
        return client.sync(handler, run=self._run, client=client.id, **arguments)


@contextmanager
def _needing_the_scheduler() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise SweepError(
            f"lost the scheduler ({describe(error)}). Finished solves are stored, "
            "and the same command resumes."
        ) from error
