"""A real driver for `soak.py`, and the faults that befall it.

Signals go only to the driver and its descendants, and Slurm's commands only to its own jobs.
"""

import errno
import os
import random
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import psutil

SOLVE_SECONDS = 0.1
TIME_LIMIT = 2
PAUSES = (0.05, 0.1, 0.2, 0.5, 1.0, 4.0)  # seconds; the longest would look like a timeout
PATIENCE = 300  # seconds without the awaited progress, after which the sweep counts as stuck

# Each solving process tells in a file of its own how many solves it has begun, and which is on.
SOLVER = """
import os, time
import ncp

begun = 0

def tell(cell):
    descriptor = os.open(f"solving/{os.getpid()}", os.O_WRONLY | os.O_CREAT)
    os.write(descriptor, f"{begun} {cell} {os.environ.get('SLURM_JOB_ID', '-')}".ljust(80).encode())
    os.close(descriptor)

def sleeper(problem, inner="newton_min"):
    if (seconds := float(os.environ["SOAK_SLEEP"])) and problem.n == 4:
        globals()["begun"] += 1
        tell(f"{inner}:{problem.q[0]}")
        time.sleep(seconds)
        tell("-")
    return ncp.solve(problem, inner)
"""
SWEEP = [
    "sweep.problems=random_lcp",
    "sweep.n=4",
    "sweep.methods={_target_:sleepers.sleeper,inner:[newton_min,auto]}",
    f"sweep.time_limit={TIME_LIMIT}",
    "sweep.solutions=true",
    "report=false",
]
CLUSTERS = {
    "serial": ["cluster=serial"],
    "local": ["cluster=local", "cluster.workers=3"],
    "slurm": ["cluster=slurm", "cluster.workers=2", "cluster.host=127.0.0.1", "cluster.memory=1GB"],
}


class SoakError(Exception):
    """The sweep did not take a fault as it should."""


class Solving(NamedTuple):
    """What a solving process last told."""

    pid: int
    begun: int
    cell: str
    job: str


class Driver:
    """One run of the command. Leaving the `with` block ends whatever is left of it."""

    def __init__(
        self, desk: Path, out: Path, cluster: str, seeds: int, rng: random.Random, sleep=True
    ) -> None:
        self.desk, self.out, self.rng = desk, out, rng
        self.struck_cells: set[str] = set()
        self._struck_at: dict[int, int] = {}
        self._known: set[psutil.Process] = set()
        self._timers: list[threading.Timer] = []
        (desk / "sleepers.py").write_text(SOLVER, "utf-8")
        (desk / "solving").mkdir(exist_ok=True)
        for stale in (desk / "solving").iterdir():
            stale.unlink()
        arguments = [*SWEEP, *CLUSTERS[cluster], f"sweep.seeds={seeds}", f"out={out}"]
        environment = {"SOAK_SLEEP": str(SOLVE_SECONDS * sleep), "TMPDIR": str(desk)}
        with open(desk / "drivers.txt", "ab") as output:
            self._start = output.tell()
            self.process = psutil.Popen(
                [sys.executable, "-m", "pipeline", *arguments],
                cwd=desk,
                env=os.environ | environment,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.settle()
        send(signal.SIGKILL, *self.family(), *self._known)
        self.process.wait()
        if jobs := self.jobs():
            subprocess.run(["scancel", *jobs], check=False)

    def family(self) -> list[psutil.Process]:
        """The driver and its descendants."""
        try:
            found = [self.process, *self.process.children(recursive=True)]
        except psutil.NoSuchProcess:
            return []
        self._known.update(found)
        return found

    def jobs(self) -> list[str]:
        """The Slurm jobs that were submitted from this soak's folder."""
        if "NCP_TEST_SLURM" not in os.environ:
            return []
        listing = subprocess.check_output(["squeue", "-h", "-o", "%i %Z"], text=True)
        pairs = (line.split(maxsplit=1) for line in listing.splitlines())
        return [job for job, folder in pairs if folder == str(self.desk)]

    def told(self, pid: int) -> Solving | None:
        with suppress(FileNotFoundError, ValueError):
            begun, cell, job = (self.desk / "solving" / str(pid)).read_text("utf-8").split()
            return Solving(pid, int(begun), cell, job)
        return None

    def victim(self) -> tuple[Solving, psutil.Process | None]:
        """Wait for a process that has solved since its last fault. On Slurm it is no descendant."""

        def recovered() -> list[Solving]:
            if self.process.poll() is not None:
                raise SoakError(f"the driver ended by itself:\n{self.output()[-2000:]}")
            files = sorted((self.desk / "solving").iterdir())
            fresh = [file for file in files if time.time() - file.stat().st_mtime < 1]
            told = filter(None, (self.told(int(file.name)) for file in fresh))
            return [one for one in told if one.begun > self._struck_at.get(one.pid, 0) + 1]

        while True:
            solving = self.rng.choice(self.wait(recovered, "a solve"))
            self._struck_at[solving.pid] = solving.begun
            process = next((p for p in self.family() if p.pid == solving.pid), None)
            if process or (solving.job != "-" and solving.job in self.jobs()):
                return solving, process

    def suspend(self, *processes: psutil.Process) -> None:
        """Stop these now and continue them later, while other faults go on."""
        send(signal.SIGSTOP, *processes)
        timer = threading.Timer(self.rng.choice(PAUSES), send, (signal.SIGCONT, *processes))
        timer.start()
        self._timers.append(timer)

    def settle(self) -> None:
        """Wait for the end of every suspension."""
        while self._timers:
            self._timers.pop().join()

    def expect_exit(self, code: int, saying: str = "") -> None:
        """Wait for the driver to end like this, and for its workers and jobs to follow."""
        self.settle()
        self.wait(lambda: self.process.poll() is not None, "the driver's end")
        output = self.output()
        if self.process.returncode != code or saying not in output or "Traceback" in output:
            raise SoakError(f"the driver ended with {self.process.returncode}:\n{output[-2000:]}")
        self.wait(lambda: not any(map(is_alive, self._known)), "the end of the driver's workers")
        self.wait(lambda: not self.jobs(), "the end of the driver's jobs")

    def output(self) -> str:
        return (self.desk / "drivers.txt").read_bytes()[self._start :].decode(errors="replace")

    def wait(self, condition: Callable, awaited: str):
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            if time.monotonic() > deadline:
                raise SoakError(f"waited in vain for {awaited}:\n{self.output()[-2000:]}")
            time.sleep(SOLVE_SECONDS)
        return value


def send(number: int, *processes: psutil.Process) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):  # psutil also notices a reused process id
            process.send_signal(number)


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def child_and_worker(driver: Driver) -> tuple[psutil.Process, psutil.Process]:
    while True:
        _, child = driver.victim()
        with suppress(psutil.NoSuchProcess):
            if (worker := child.parent()) in driver.family():
                return child, worker


def kill_child(driver: Driver) -> None:
    """Kill a process amid a solve. No solve is hit twice, which by design counts as its crash."""
    while True:
        _, child = driver.victim()
        send(signal.SIGSTOP, child)
        cell = driver.told(child.pid).cell
        if cell != "-" and cell not in driver.struck_cells:
            driver.struck_cells.add(cell)
            return send(signal.SIGKILL, child)
        send(signal.SIGCONT, child)


def suspend_driver(driver: Driver, everything: bool = False) -> None:
    driver.victim()
    driver.suspend(*(driver.family() if everything else [driver.process]))
    driver.settle()


def suspend_job(driver: Driver) -> None:
    job = driver.victim()[0].job
    subprocess.run(["scontrol", "suspend", job], check=True)
    time.sleep(driver.rng.choice(PAUSES))
    subprocess.run(["scontrol", "resume", job], check=True)


def end_driver(driver: Driver, number: int, code: int) -> None:
    driver.victim()
    time.sleep(driver.rng.random())  # anywhere in the second between two commits
    send(number, driver.process)
    driver.expect_exit(code)


def fill_disk(driver: Driver) -> None:
    """Leave up to 16 pages free, so that commits fail at different steps, and then none."""
    driver.victim()
    ballast = driver.out.with_name("ballast")
    with open(ballast, "ab", buffering=0) as file:

        def fill() -> bool:
            try:
                while True:
                    file.write(bytes(2**20))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
            return driver.process.poll() is not None

        fill()
        file.truncate(max(0, file.tell() - 4096 * driver.rng.randrange(17)))
        time.sleep(2)
        driver.wait(fill, "the driver's end on a full disk")
    driver.expect_exit(1, "No space left")
    ballast.unlink()


FAULTS: dict[str, Callable[[Driver], object]] = {
    "suspend child": lambda driver: driver.suspend(child_and_worker(driver)[0]),
    "suspend worker": lambda driver: driver.suspend(*child_and_worker(driver)),
    "suspend driver": suspend_driver,
    "suspend all": lambda driver: suspend_driver(driver, everything=True),
    "suspend job": suspend_job,
    "kill child": kill_child,
    "kill worker": lambda driver: send(signal.SIGKILL, child_and_worker(driver)[1]),
    "cancel job": lambda driver: subprocess.run(["scancel", driver.victim()[0].job], check=True),
    "kill driver": lambda driver: end_driver(driver, signal.SIGKILL, -signal.SIGKILL),
    "terminate driver": lambda driver: end_driver(driver, signal.SIGTERM, 128 + signal.SIGTERM),
    "fill disk": fill_disk,
}
ENDINGS = {"kill driver", "terminate driver", "fill disk"}
