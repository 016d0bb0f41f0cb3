"""A driver for the tests to kill: `python driver.py COMMAND FOLDER`.

A cell's numbers follow from its position, so a test can tell a whole cell from any other.
"""

import itertools
import os
import signal
import sys
from pathlib import Path

import numpy as np

from pipeline.store import Cell, CellStatus, StoreWriter, growth
from pipeline.store.schema import NUMBERS

# The renames of the other variables, and of the loose metadata, are like those of these.
MOMENTS = {"time", "solved", "status", "rank", "epsilon"}


def fill(writer, seeds, epsilons):
    instances = [{"problem": "p", "seed": k} | ({"rank": 1} if k > 1 else {}) for k in range(seeds)]
    solvers = [{"method": "m", "epsilon": epsilon} for epsilon in epsilons]
    grid = writer.extend(*([(labels, "{}") for labels in each] for each in (instances, solvers)))
    for i, j in np.argwhere(grid.status == CellStatus.PENDING):
        value = 100.0 * i + j
        numbers = dict.fromkeys(NUMBERS, value)
        writer.write([Cell(i, j, CellStatus.SOLVED, **numbers, message="ok", x=np.array([value]))])
    writer.flush()
    return grid


def life(folder, report=lambda: None):
    """Create a study; add a row, a label, a chunk of solvers and a type of label; redo a cell."""
    with StoreWriter(folder, {}, {}) as writer:
        fill(writer, 2, [0.5])
        report()
        grid = fill(writer, 3, [0.5, *range(1, 8), "best"])
        report()
        writer.reset(grid, np.arange(27).reshape(3, 9) == 26)


def die_at_each_moment(folder):
    """Live in folder/0, folder/1 and so on, and be killed one rename later each time."""
    for number in itertools.count():
        if os.fork() == 0:
            die_at(number, folder / str(number))
        if os.waitstatus_to_exitcode(os.wait()[1]) != -signal.SIGKILL:
            return


def die_at(number, folder):
    replace, moments = os.replace, itertools.count()

    def replace_or_die(source, target):
        chunk = target.parent.name in MOMENTS and target.name[0] != "."
        matters = chunk or target.name in (".zmetadata", "results.zarr")
        if matters and ".partial" not in str(target) and next(moments) == number:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target)

    def report():
        with open(folder / "flushed", "a") as file:
            file.write(".")

    os.replace = replace_or_die
    life(folder, report)
    os._exit(0)


def grow_until_killed(folder):
    with StoreWriter(folder, {}, {}) as writer:
        for seeds in itertools.count(1):
            fill(writer, seeds, range(1, min(seeds, 20) + 1))
            print(seeds, flush=True)


if __name__ == "__main__":
    os.fsync = lambda descriptor: None  # a kill loses no cached write
    growth.block_shape = lambda solvers: (64, 8)  # small chunks are quicker, and alike otherwise
    globals()[sys.argv[1]](Path(sys.argv[2]))
