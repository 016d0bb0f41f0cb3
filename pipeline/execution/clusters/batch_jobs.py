"""Workers in batch jobs: as many as the work can use, replaced as they end, none left behind.

Dask's own adaptive scaling goes by the tasks that wait, and ours wait in the driver. It also never
notices a job that ends before its worker has started.
"""

import getpass
import itertools
import logging
import math
import re
import shutil
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Client, Security

from pipeline.config.clusters import Batch
from pipeline.errors import SweepError
from pipeline.execution.clusters import job_scripts
from pipeline.execution.clusters.pool import Pool, own_cluster
from pipeline.interrupts import signals_deferred
from pipeline.progress import counted

log = logging.getLogger(__name__)

MAX_FAILED_JOBS = 3  # in a row
SUBMITS_AT_ONCE = 10
RETRY_SECONDS = 60.0
LISTING_SECONDS = (2.0, 60.0)  # a tenth of the run so far, kept within these

# Each line that the reaper reads lists the live jobs. Its pipe closes however the driver ends.
_REAPER = """trap '' HUP INT TERM
while read -r line; do jobs=$line; done
[ -z "$jobs" ] || $1 $jobs
[ -z "$2" ] || rm -r -- "$2"
"""


@dataclass
class _Job:
    id: str
    has_joined: bool = False
    absences: int = 0  # from the batch system's listing


@contextmanager
def batch_pool(settings: Batch, threads: int, study: Path) -> Iterator[Pool]:
    host, folder = job_scripts.scheduler_host(settings), job_scripts.log_folder(settings, study)
    sample = job_scripts.make_job(settings, threads, "", "", folder, None)
    if not shutil.which(sample.submit_command):
        raise SweepError(
            f"cluster={settings.kind} needs {sample.submit_command}, which is not on PATH"
        )
    if job_scripts.is_loopback(host) and not (settings.host or settings.interface):
        log.warning(
            "This machine's name resolves to %s, so only jobs on this machine can connect. "
            "For others, set cluster.host or cluster.interface.",
            host,
        )
    folder.mkdir(parents=True, exist_ok=True)
    security = Security.temporary() if job_scripts.uses_tls(settings, host) else None
    with ExitStack() as stack:
        protocol = "tls" if security else "tcp"
        try:
            client = stack.enter_context(
                own_cluster(n_workers=0, host=host, protocol=protocol, security=security)
            )
        except RuntimeError as error:
            raise SweepError(f"the scheduler cannot listen on {host}: {error}") from error
        log.info(
            "The scheduler listens on %s. The jobs log to %s.", client.scheduler.address, folder
        )
        with signals_deferred():
            keys = security and _write_keys(security, folder)
            pool = _BatchPool(client, settings, threads, folder, keys, sample.cancel_command)
            stack.callback(pool.close)
        yield pool


def _write_keys(security: Security, folder: Path) -> Path:
    keys = Path(tempfile.mkdtemp(prefix="keys-", dir=folder))  # readable by its owner alone
    texts = security.get_tls_config_for_role("worker")
    for file in job_scripts.TLS_FILES:
        (keys / file).touch(0o600)
        (keys / file).write_text(texts[file.replace("-", "_")])
    return keys


class _BatchPool(Pool):
    attempts = MAX_FAILED_JOBS  # it may be one node that is at fault

    def __init__(
        self,
        client: Client,
        settings: Batch,
        threads: int,
        folder: Path,
        keys: Path | None,
        cancel_command: str,
    ) -> None:
        super().__init__(client, is_remote=True)
        self._settings, self._threads, self._folder, self._keys = settings, threads, folder, keys
        self._cancel_command = cancel_command
        self._jobs: dict[str, _Job] = {}
        self._ids: set[str] = set()  # of all that were submitted
        token = uuid.uuid4().hex[:6]
        self._names = (f"{token}.{number}" for number in itertools.count())
        self._failures = 0
        self._started = self._listed = self._submit_after = time.monotonic()
        self._reaper = subprocess.Popen(
            ["/bin/sh", "-c", _REAPER, "reaper", cancel_command, str(keys or "")],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )

    def dismiss(self, address: str) -> None:
        self.client.retire_workers([address], close_workers=True)

    def tend(self, workers: Sequence[tuple[str, bool]], unfinished: int) -> str:
        present = {name.partition("-")[0] for name, _ in workers}
        busy = {name.partition("-")[0] for name, is_busy in workers if is_busy}
        for name in present & self._jobs.keys():
            if not self._jobs[name].has_joined:
                self._jobs[name].has_joined, self._failures = True, 0
        self._cancel([n for n, job in self._jobs.items() if job.has_joined and n not in present])
        self._notice_failures(can_go_on=bool(workers))

        settings = self._settings
        usable = min(settings.workers, unfinished) if settings.adaptive else settings.workers
        wanted = math.ceil(usable / job_scripts.workers_per_job(settings, self._threads))
        spare = sorted(self._jobs.keys() - busy, key=lambda name: name in present)
        self._cancel(spare[: max(len(self._jobs) - wanted, 0)])
        for _ in range(min(wanted - len(self._jobs), SUBMITS_AT_ONCE)):
            if time.monotonic() >= self._submit_after:
                self._submit()
        queued = sum(not job.has_joined for job in self._jobs.values())
        waiting = f", {counted(queued, 'job')} queued or starting" if queued else ""
        return counted(len(workers), "worker") + waiting

    def close(self) -> None:
        with signals_deferred():
            self._reaper.communicate()
            deadline = time.monotonic() + 10
            while self._ids & (self._listing() or set()) and time.monotonic() < deadline:
                time.sleep(0.25)

    def _submit(self) -> None:
        name, address = next(self._names), self.client.scheduler.address
        job = job_scripts.make_job(
            self._settings, self._threads, address, name, self._folder, self._keys
        )
        with signals_deferred():
            try:
                self.client.sync(job.start)
            except (RuntimeError, ValueError) as error:
                reason = " ".join(str(error).rpartition("stderr:")[2].split())
                if not self._jobs:
                    raise SweepError(f"{job.submit_command} refused the job: {reason}") from error
                log.info("%s refused a further job, for now: %s", job.submit_command, reason)
                self._submit_after = time.monotonic() + RETRY_SECONDS
                return
            self._jobs[name] = _Job(job.job_id)
            self._ids.add(job.job_id)
            self._tell_reaper()
        log.debug("Submitted job %s as %s", job.job_id, name)

    def _cancel(self, names: Sequence[str]) -> None:
        if names:
            with signals_deferred():
                _run([self._cancel_command, *(self._jobs.pop(name).id for name in names)])
                self._tell_reaper()

    def _tell_reaper(self) -> None:
        assert self._reaper.stdin is not None
        self._reaper.stdin.write(" ".join(job.id for job in self._jobs.values()).encode() + b"\n")

    def _notice_failures(self, can_go_on: bool) -> None:
        """Forget the jobs that have ended before a worker of theirs joined."""
        waiting = {name: job for name, job in self._jobs.items() if not job.has_joined}
        least, most = LISTING_SECONDS
        now = time.monotonic()
        if not waiting or now - self._listed < min(max((now - self._started) / 10, least), most):
            return
        self._listed, listed = now, self._listing()
        for name, job in waiting.items():
            job.absences = 0 if listed is None or job.id in listed else job.absences + 1
            if job.absences < 2:  # a new job may take a moment to show
                continue
            self._cancel([name])
            self._failures += 1
            fault = f"job {job.id} ended before its worker started. {self._last_words(name)}"
            log.debug("%s", fault)
            if self._failures >= MAX_FAILED_JOBS:
                if not can_go_on:
                    raise SweepError(fault)
                log.warning("warning: %s", fault)
                self._submit_after = now + RETRY_SECONDS

    def _listing(self) -> set[str] | None:
        """The ids of the user's jobs, or None if the batch system does not answer."""
        user = ["-u", getpass.getuser()]
        commands = {"slurm": ["squeue", "-h", "-a", "-o", "%i", *user], "lsf": ["bjobs", *user]}
        text = _run(commands.get(self._settings.kind, ["qstat", *user]))
        return None if text is None else set(re.findall(r"^\s*(\d+)", text, re.MULTILINE))

    def _last_words(self, name: str) -> str:
        file = job_scripts.log_file(self._folder, name)
        with suppress(OSError, IndexError):
            return f"{file} ends: {file.read_text(errors='replace').strip().splitlines()[-1]}"
        return f"It wrote nothing to {file}; can the nodes reach that folder?"


def _run(command: list[Any]) -> str | None:
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.run(
            command, capture_output=True, text=True, timeout=30, check=True
        ).stdout
    return None
