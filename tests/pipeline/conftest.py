import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
import pytest

from pipeline import StoreError, open_results
from pipeline.__main__ import main
from pipeline.store import CellStatus

BASE = ["sweep.problems={_target_:own.diagonal}", "sweep.n=2", "out=study", "report=false"]


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


class Desk:
    """A working folder with `own.py`, and the ways to run and watch a sweep in it."""

    def __init__(self, capture):
        self._capture, self._started = capture, []

    def command(self, *arguments):
        self._capture.readouterr()
        return Outcome(main(arguments), *self._capture.readouterr())

    def sweep(self, *arguments, code=0):
        """Run in this process, by default serially and on `own.diagonal`."""
        cluster = [] if any(a.startswith("cluster=") for a in arguments) else ["cluster=serial"]
        outcome = self.command(*BASE, *cluster, *arguments)
        assert outcome.code == code, outcome.err
        return outcome

    def refusal(self, *arguments):
        """The one line with which a sweep is refused before any work."""
        (line,) = self.sweep(*arguments, code=1).err.splitlines()
        assert not Path("study").exists()
        return line

    def spawn(self, *command, log, **options):
        with open(log, "w") as file:
            options = {"stdout": file, "stderr": file, "start_new_session": True, **options}
            self._started.append(subprocess.Popen(command, **options))
        return self._started[-1]

    def start(self, *arguments, **options):
        """Run the real command, with its output in `driver.txt`."""
        command = [sys.executable, "-m", "pipeline", *BASE, *arguments]
        return self.spawn(*command, log="driver.txt", **options)

    def results(self):
        return open_results("study").load()

    def statuses(self, **labels):
        codes = self.results().sel(labels)["status"].values.ravel()
        return [CellStatus(code).name.lower() for code in codes]

    def stored(self):
        try:
            return int((open_results("study")["status"] != 0).sum())
        except StoreError:
            return 0

    def lines(self, file):
        text = Path(file).read_text() if Path(file).exists() else ""
        return [line.split() for line in text.splitlines()]

    def wait(self, condition, seconds=90):
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            assert time.monotonic() < deadline, [" ".join(w) for w in self.lines("driver.txt")[-3:]]
            time.sleep(0.1)
        return value

    def wait_until_ended(self, processes):
        def has_ended(process):
            try:
                return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return True

        self.wait(lambda: all(map(has_ended, processes)), 20)

    def clear(self):
        for started in self._started:
            if started.poll() is None:
                for process in psutil.Process(started.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
                started.kill()
                started.wait()


@pytest.fixture
def desk(tmp_path, monkeypatch, capfd):
    folder = tmp_path / "desk"
    folder.mkdir()
    shutil.copy(Path(__file__).with_name("own.py"), folder)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))  # a killed worker leaves its scratch folder
    desk = Desk(capfd)
    yield desk
    desk.clear()
    for name, module in list(sys.modules.items()):
        places = [vars(module).get("__file__"), vars(module).get("__path__")]
        if str(folder) in str(places):
            del sys.modules[name]


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Puts shell scripts first on the path. In each, `$REAL` is the command that it hides."""
    folder, path = tmp_path / "bin", os.environ["PATH"]
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{path}")

    def write(**scripts):
        for name, script in scripts.items():
            real = shutil.which(name, path=path) or ""
            (folder / name).write_text(f"#!/bin/bash\nREAL='{real}'\n{script}\n")
            (folder / name).chmod(0o755)

    return write
