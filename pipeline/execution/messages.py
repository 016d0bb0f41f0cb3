"""What the driver, a lane and its child say to each other.

A child writes frames to a pipe. Before it runs foreign code it says what it is about to do and
for how long, so that a crash or a hang has exactly one suspect.
"""

import struct
from enum import IntEnum
from typing import Any, NamedTuple

HEADER = struct.Struct("<BqqdQ")  # kind, row, column, seconds allowed, bytes that follow


class Kind(IntEnum):
    START = 0  # is importing
    BUILD = 1  # is building an instance
    WARM_UP = 2
    SOLVE = 3
    MEASURE = 4  # is computing the user's metrics
    CELL = 5  # a pickled cell follows
    IDLE = 6  # waits for a batch; the first time, its provenance follows
    UNFIT = 7  # cannot work here; the reason follows


class Step(NamedTuple):
    kind: Kind
    row: int
    column: int
    seconds: float


class Setup(NamedTuple):
    """What a lane needs for a run. It passes `study`, a pickled `solving.Study`, to its child."""

    study: bytes
    threads: int
    memory: int | None  # None leaves the limit to the worker


class Batch(NamedTuple):
    """Pickled items, of which the child starts none but the first once `seconds` have passed."""

    items: bytes
    seconds: float


class Death(NamedTuple):
    """How a child ended. A cause that may lie outside the step is not `certain` until it recurs."""

    step: Step | None
    message: str
    timed_out: bool = False
    certain: bool = True


class Report(NamedTuple):
    """What a lane has seen since the last report.

    Unless it is `idle`, the child is starting, or is past the batch's time and in its last item.
    """

    cells: list[bytes]
    idle: bool
    seconds: float  # since the batch was sent
    death: Death | None = None
    provenance: dict[str, Any] | None = None
    unfit: str = ""
