"""Real processes: killed at every step, read while they write, and fighting for the lock."""

import errno
import fcntl
import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pipeline
from pipeline.store import Cell, CellStatus, StoreError, StoreWriter, lock
from pipeline.store.schema import NUMBERS

DRIVER = str(Path(__file__).with_name("driver.py"))


def assert_whole(results, *, nothing_else):
    """Every finished cell has all of its own values."""
    done = results.status.values > 0
    expected = 100.0 * np.arange(done.shape[0])[:, None] + np.arange(done.shape[1])
    for name in NUMBERS:
        values = results[name].values
        np.testing.assert_array_equal(values[done], expected[done])
        assert not nothing_else or np.isnan(values[~done]).all()
    assert results.solved.values[done].all()
    assert (results.message.values[done] == "ok").all()
    if nothing_else:
        assert not results.solved.values[~done].any()
        assert (results.message.values[~done] == "").all()
    return done.sum()


def test_a_kill_at_every_step(tmp_path):
    subprocess.run([sys.executable, DRIVER, "die_at_each_moment", tmp_path], check=True)
    life, counts = runpy.run_path(DRIVER)["life"], set()
    for folder in tmp_path.iterdir():
        root, flushed = folder / "results.zarr", folder / "flushed"
        if root.exists():
            count = assert_whole(xr.open_zarr(root, chunks=None), nothing_else=False)
            results = pipeline.open_results(folder)
            assert assert_whole(results, nothing_else=True) == count
            assert results.sel(epsilon=0.5).sizes["solver"] == 1
            assert count >= [0, 2, 26][len(flushed.read_text()) if flushed.exists() else 0]
            counts.add(count)
        life(folder)
        plain = xr.open_zarr(root, chunks=None)
        assert assert_whole(plain, nothing_else=True) == 26
        assert plain.epsilon.values.tolist() == ["0.5", *"1234567", "best"]
        assert pipeline.open_solution(folder, rank=1, epsilon=7).tolist() == [207]
        assert not [*folder.rglob("*.partial"), *root.glob("_*")]
    assert counts == {0, 2, 24, 26, 27}


@pytest.fixture
def running(tmp_path):
    command = [sys.executable, DRIVER, "grow_until_killed", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield process
        finally:
            process.kill()


def test_reading_and_locking_while_it_grows_and_after_its_death(running, tmp_path):
    counts = [0]
    while len(set(counts)) < 6:
        assert running.poll() is None
        counts.append(assert_whole(pipeline.open_results(tmp_path), nothing_else=True))
        plain = xr.open_zarr(tmp_path / "results.zarr", chunks=None)
        assert_whole(plain, nothing_else=False)
    assert counts == sorted(counts)
    with pytest.raises(StoreError, match=rf"Another run \(process {running.pid} on"):
        StoreWriter(tmp_path, {}, {})
    running.kill()
    running.wait()
    seeds = int([1, *running.stdout.read().split()][-1])
    StoreWriter(tmp_path, {}, {}).close()
    plain = xr.open_zarr(tmp_path / "results.zarr", chunks=None)
    assert assert_whole(plain, nothing_else=True) >= seeds * min(seeds, 20)


def no_locks(file, operation):
    raise OSError(errno.ENOLCK, "No locks available")


def test_a_file_system_without_locks(running, tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", no_locks)
    with pytest.raises(StoreError, match="Another run"):
        StoreWriter(tmp_path, {}, {})
    running.kill()
    running.wait()
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.3)
    with StoreWriter(tmp_path, {}, {}):
        assert json.loads((tmp_path / ".results.lock").read_text())["pid"] != running.pid


def test_locks_that_hold_on_one_node_only(running, tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda file, operation: None)
    monkeypatch.setattr("socket.gethostname", lambda: "another-node")
    with pytest.raises(StoreError, match="Another run"):
        StoreWriter(tmp_path, {}, {})


def test_a_driver_that_slept_through_a_takeover_writes_no_more(planned):
    writer = planned.writer()
    writer.extend(*planned.entries())
    (planned.path / ".results.lock").unlink()
    assert planned.run() == 35
    writer.write([Cell(0, 0, CellStatus.ERROR)])
    with pytest.raises(StoreError, match="lost its lock"):
        writer.close()
    assert pipeline.open_results(planned.path).solved.all()
