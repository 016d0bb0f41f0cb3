"""What the driver, a supervisor and its child say to each other.

A supervisor greets the driver with None and gets a `Setup`. From then on it gets a `Parcel`
whenever it is idle, and answers with one `Report` or several.

A child writes frames to a pipe. Before it runs foreign code it says what it is about to do and
for how long, so that a crash or a hang has exactly one suspect.
"""

import struct
import time
from enum import IntEnum
from typing import Any, NamedTuple

HEADER = struct.Struct("<BqqdQ")  # of a frame: kind, row, column, seconds allowed, bytes to follow
BUILDING = -1  # stands for the column in a step that builds an instance


class Kind(IntEnum):
    """What a frame says of the child. The kinds before `CELL` begin a step."""

    START = 0  # is importing
    BUILD = 1  # is building an instance
    WARM_UP = 2
    SOLVE = 3
    MEASURE = 4  # is computing the user's metrics
    CELL = 5  # a pickled cell follows
    IDLE = 6  # waits for a parcel; the first time, its provenance follows
    SUSPENDED = 7  # was suspended in a cell, has dropped it, and waits for a parcel
    UNFIT = 8  # cannot work here; the reason follows


class Step(NamedTuple):
    """What a child is doing, for which cell, and the `seconds` after which it is killed."""

    kind: Kind
    row: int
    column: int
    seconds: float


class Setup(NamedTuple):
    """What a supervisor needs for a run. `programme`, pickled with its code, is the child's."""

    programme: bytes
    threads: int
    memory: int | None  # None leaves the limit to the worker


class Parcel(NamedTuple):
    """Work for one thread.

    `items` is for the child: the pickled columns that stay cold, cells that stay unmeasured, and
    items. It starts no item but the first once `seconds` have passed. Nor does it start a cell but
    the first with less of the worker's life left than `needs` gives for its column.
    """

    items: bytes
    seconds: float
    needs: tuple[tuple[int, float], ...]


class Death(NamedTuple):
    """How a child ended. A cause that may lie outside the step is not `certain` until it recurs."""

    step: Step | None
    message: str
    timed_out: bool = False
    certain: bool = True


class Report(NamedTuple):
    """What a supervisor has seen since its last report.

    Unless it is `idle`, the child is starting, or is past the parcel's time and in its last item.
    """

    cells: list[bytes]
    long_steps: list[tuple[int, float]]  # their columns, and their seconds
    seconds: float  # since the parcel came
    life_left: float  # the seconds until the worker retires
    idle: bool = False
    suspended: bool = False  # during the cell after `cells`
    death: Death | None = None
    provenance: dict[str, Any] | None = None
    unfit: str = ""


def shared_clock() -> float:
    """Seconds on a clock that is the same for a supervisor and its child."""
    return time.clock_gettime(time.CLOCK_MONOTONIC)
