"""The process that solves. It reads batches from one pipe, and writes frames to another."""

import os
import pickle
import resource
import sys
import time
from contextlib import suppress
from io import BufferedReader
from pathlib import Path

from pipeline.errors import SweepError, describe
from pipeline.execution.messages import HEADER, Kind
from pipeline.execution.provenance import environment
from pipeline.execution.worker.bench import Bench
from pipeline.usercode.targets import load

_RING_BYTES = 2**13  # half of the smallest pipe


class _Outbox:
    """Frames go out at once, but wake the lane only when it must act."""

    def __init__(self, frames: int, bell: int) -> None:
        self._frames, self._bell, self._unannounced = frames, bell, 0

    def send(
        self, kind: Kind, row: int = -1, column: int = -1, seconds: float = 0, body: bytes = b""
    ) -> None:
        frame = HEADER.pack(kind, row, column, seconds, len(body)) + body
        sent = 0
        while sent < len(frame):
            written = os.write(self._frames, frame[sent : sent + _RING_BYTES])
            sent, self._unannounced = sent + written, self._unannounced + written
            if self._unannounced >= _RING_BYTES or kind > Kind.CELL:
                self._unannounced = 0
                os.write(self._bell, b"!")


def main(inbox: int, frames: int, bell: int) -> None:
    _prepare_to_die()
    # A worker that dies closes the pipes a moment before the guard kills this process.
    with suppress(BrokenPipeError, EOFError, pickle.UnpicklingError):
        _serve(os.fdopen(inbox, "rb"), _Outbox(frames, bell))


def _serve(orders: BufferedReader, outbox: _Outbox) -> None:
    send = outbox.send
    study, code = pickle.load(orders)
    try:
        code.install()
        for target in code.targets:
            load(target)
        bench = Bench(study, send)
    except Exception as error:
        reason = str(error) if isinstance(error, SweepError) else describe(error)
        send(Kind.UNFIT, body=reason.encode(errors="replace"))
        return
    send(Kind.IDLE, body=pickle.dumps(environment()))

    while orders.peek(1):
        deadline, batch = pickle.load(orders)
        bench.stay_cold, items = pickle.loads(batch)
        for item in items:
            for cell in bench.run(item):
                send(Kind.CELL, body=pickle.dumps((*cell[:2], int(cell.status), *cell[3:])))
            if time.clock_gettime(time.CLOCK_MONOTONIC) >= deadline:
                break
        with suppress(OSError, ValueError):
            sys.stdout.flush()  # this process ends by a kill, and a solver may have printed
        send(Kind.IDLE)


def _prepare_to_die() -> None:
    """Leave no core files, and be the kernel's first choice when memory runs out."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
