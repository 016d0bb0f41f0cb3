"""The Dask workers of a run: on this machine, or of a cluster that is already running."""

import asyncio
import json
import logging
import signal
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security
from distributed.comm import connect

from pipeline.config.clusters import Existing, Local
from pipeline.errors import SweepError, describe
from pipeline.interrupts import signals_deferred
from pipeline.progress import counted

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 10
_SETTINGS = {
    "distributed.admin.large-graph-warning-threshold": "1PB",  # a batch carries whole files
    # Dask's own monitoring wakes many times a second, beside the solves that we time.
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "5s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.lifetime.duration": None,
}


class Pool:
    """A client, and the care of its workers. `is_remote` if they may have other code than we do."""

    attempts = 1  # the run ends when this many workers in a row are unfit, and none is left

    def __init__(self, client: Client, is_remote: bool) -> None:
        self.client, self.is_remote = client, is_remote

    def threads(self) -> dict[str, int]:
        """The number of threads of each worker, by its address."""
        try:
            return self.client.nthreads()
        except Exception as error:
            raise SweepError(
                f"lost the scheduler ({describe(error)}). Finished solves are stored, "
                "and the same command resumes."
            ) from error

    def dismiss(self, address: str) -> None:
        """Hear that a worker is unfit. One that this run did not ask for is left as it is."""

    def tend(self, workers: Sequence[tuple[str, bool]], unfinished: int) -> str:
        """Hear each thread's worker and whether it is busy, and return a note for the user."""
        return counted(len(workers), "worker") if workers else "waiting for workers"


@contextmanager
def local_pool(settings: Local, threads: int, instances: int) -> Iterator[Pool]:
    workers = settings.workers or min(max(CPU_COUNT // threads, 1), instances)
    with own_cluster(
        n_workers=workers, host=LOOPBACK, threads_per_worker=1, memory_limit=0
    ) as client:
        yield Pool(client, is_remote=False)


@contextmanager
def own_cluster(**options: Any) -> Iterator[Client]:
    """A scheduler in this process, with its web pages on loopback."""
    opened: list[Any] = []
    with dask.config.set(_SETTINGS):
        try:
            with signals_deferred(), _deaf_to_the_terminal():
                cluster = LocalCluster(
                    dashboard_address=f"{LOOPBACK}:0",
                    worker_dashboard_address=None,
                    scheduler_kwargs={"dashboard": False},
                    silence_logs=logging.CRITICAL,
                    **options,
                )
                opened.append(cluster)
                opened.append(client := _connect(cluster))
            yield client
        finally:
            with signals_deferred():
                for part in reversed(opened):
                    with suppress(TimeoutError, OSError):
                        part.close(timeout=CONNECT_SECONDS)


@contextmanager
def _deaf_to_the_terminal() -> Iterator[None]:
    """Workers inherit the mask, so Ctrl-C reaches the driver alone, which then closes them."""
    resource_tracker.ensure_running()  # which would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def existing_pool(settings: Existing) -> Iterator[Pool]:
    keys = {
        "tls_ca_file": settings.tls_ca_file,
        "tls_client_cert": settings.tls_cert,
        "tls_client_key": settings.tls_key,
    }
    for file in filter(None, (settings.scheduler_file, *keys.values())):
        if not Path(file).is_file():
            raise SweepError(f"cluster=existing: there is no file {file}")
    place = settings.address or _address_in(Path(str(settings.scheduler_file)))
    try:
        security = Security(**{key: file for key, file in keys.items() if file})
        _knock(place, security)
        client = _connect(place, security=security)
    except Exception as error:
        raise SweepError(f"cannot reach a Dask scheduler at {place}: {describe(error)}") from error
    with client, dask.config.set(_SETTINGS):
        yield Pool(client, is_remote=True)


def _address_in(file: Path) -> str:
    try:
        return str(json.loads(file.read_bytes())["address"])
    except (ValueError, KeyError, TypeError):
        raise SweepError(f"{file} is not the file that `dask scheduler` writes") from None


def _knock(address: str, security: Security) -> None:
    """Try the connection first, since a client that fails to connect is slow and loud to end."""
    arguments = security.get_connection_args("client")
    if address.startswith("tls://") and arguments["ssl_context"] is None:
        raise ValueError("it needs cluster.tls_ca_file, cluster.tls_cert and cluster.tls_key")

    async def visit() -> None:
        comm = await connect(address, timeout=CONNECT_SECONDS, **arguments)
        await comm.close()

    with ThreadPoolExecutor(1) as apart:  # this thread may have a loop, as in a notebook
        apart.submit(asyncio.run, visit()).result()


def _connect(address: Any, **options: Any) -> Client:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mismatched versions")  # the store records them
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False, **options)
