"""A child process that cannot outlive its parent, and whose frames are read without blocking."""

import os
import select
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil

from pipeline.execution.messages import HEADER, Kind, Step

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_BOOT = (
    "import sys; pipes, *sys.path = sys.argv[1:]; del sys.argv[1:]; "
    "from pipeline.execution.worker.child_main import main; main(*map(int, pipes.split()))"
)
# The pipe closes however the parent ends. The guard then kills its process group, which holds the
# child and whatever a solver has started.
_GUARD = "trap '' HUP INT TERM; read -r _; kill -KILL 0"


def solving_environment(threads: int) -> dict[str, str]:
    # Dask has malloc give memory back eagerly, which slows small solves two to three times.
    kept = {name: value for name, value in os.environ.items() if name != "MALLOC_TRIM_THRESHOLD_"}
    return kept | dict.fromkeys(_THREAD_VARIABLES, str(threads))


class Child:
    def __init__(self, threads: int) -> None:
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD], stdin=subprocess.PIPE, process_group=0
        )
        (inbox, orders), (frames, outbox), (self._bell, ring) = os.pipe(), os.pipe(), os.pipe()
        theirs = (inbox, outbox, ring)
        self._orders, self._frames = os.fdopen(orders, "wb"), os.fdopen(frames, "rb", 0)
        os.set_blocking(frames, False)
        self._buffer, self._poll = bytearray(), select.poll()
        self._poll.register(self._bell, select.POLLIN)
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, " ".join(map(str, theirs)), *sys.path],
                stdin=subprocess.DEVNULL,
                env=solving_environment(threads),
                pass_fds=theirs,
                process_group=self._guard.pid,
            )
        finally:
            for pipe in theirs:
                os.close(pipe)
        self._statistics = psutil.Process(self._process.pid)

    def send(self, pickled: bytes) -> None:
        with suppress(BrokenPipeError):  # `exit_code` tells of it
            self._orders.write(pickled)
            self._orders.flush()

    def wait(self, seconds: float) -> None:
        """Sleep, unless the child rings first: it does when it is idle or has much to say."""
        if self._poll.poll(1000 * seconds) and not os.read(self._bell, 2**12):
            time.sleep(0.001)  # it has closed the pipe, and is about to end

    def receive(self) -> int:
        """Empty the pipe, and return the number of bytes that it held."""
        before = len(self._buffer)
        while data := self._frames.read(2**16):
            self._buffer += data
        return len(self._buffer) - before

    def frames(self) -> tuple[list[bytes], Step | None, bytes]:
        """Of the whole frames received: the cells, and the header and body of the last."""
        buffer, cells, start = self._buffer, [], 0
        last, body = None, b""
        while len(buffer) >= (middle := start + HEADER.size):
            header = HEADER.unpack_from(buffer, start)
            if len(buffer) < (end := middle + header[-1]):
                break
            last, body, start = header, bytes(buffer[middle:end]), end
            if header[0] == Kind.CELL:
                cells.append(body)
        del buffer[:start]
        return cells, Step._make(last[:-1]) if last else None, body

    def exit_code(self) -> int | None:
        return self._process.poll()

    def memory(self) -> int:
        try:
            return self._statistics.memory_info().rss
        except psutil.Error:
            return 0

    def kill(self) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._guard.pid, signal.SIGKILL)
        self._process.kill()
        self._process.wait()
        self._guard.communicate()
        self._frames.close()
        os.close(self._bell)
        with suppress(BrokenPipeError):
            self._orders.close()
