"""A real Slurm, which `.ci/slurm` starts."""

import os
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

pytestmark = pytest.mark.skipif(
    not os.environ.get("NCP_TEST_SLURM"),
    reason="needs the Slurm of .ci/slurm, and NCP_TEST_SLURM=1",
)

SLURM = ("cluster=slurm", "cluster.host=127.0.0.1", "cluster.memory=1GB", "sweep.time_limit=60")


def jobs(state="PD,R,CG"):
    """The ids of this test's jobs."""
    listing = subprocess.check_output(["squeue", "-h", "-t", state, "-o", "%i %Z"], text=True)
    pairs = (line.split(maxsplit=1) for line in listing.splitlines())
    return [job for job, folder in pairs if folder == os.getcwd()]


def test_a_cancelled_job_costs_no_cell_and_spare_jobs_are_given_back(desk):
    driver = desk.start(
        *(*SLURM, "cluster.workers=2", "cluster.tls=true", "cluster.log_directory=job logs"),
        *("sweep.methods={_target_:own.logged,slow_seed:5}", "sweep.seeds=50"),
    )
    desk.wait(lambda: desk.stored() == 49 and len(jobs()) == 1)
    (keys,) = Path("job logs").glob("keys-*")
    assert keys.stat().st_mode & 0o077 == 0
    _, _, worker = [line for line in desk.lines("begun.txt") if line[0] == "5"][-1]
    for pid in (driver.pid, int(worker)):
        sockets = [c for c in psutil.Process(pid).net_connections() if c.status == "LISTEN"]
        assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}

    subprocess.run(["scancel", *jobs()], check=True)
    desk.wait(lambda: any(s == "5" and w != worker for s, _, w in desk.lines("begun.txt")))
    Path("go").touch()
    assert driver.wait(90) == 0
    assert desk.statuses() == ["solved"] * 50
    assert not jobs()
    assert not keys.exists()
    assert "listens on tls://" in Path("driver.txt").read_text()


def test_workers_retire_before_the_walltime_and_are_replaced(desk, monkeypatch):
    monkeypatch.setattr("pipeline.execution.clusters.job_scripts.lifetime", lambda walltime: 6)
    Path("waits.py").write_text(
        "import own, os, pathlib, time\n"
        "def for_the_next_job(problem):\n"
        "    if problem.n == 2:\n"
        "        pathlib.Path(os.environ['SLURM_JOB_ID'] + '.job').touch()\n"
        "        time.sleep(50 * (len(list(pathlib.Path().glob('*.job'))) < 2))\n"
        "    return own.exact(problem)\n"
    )
    methods = "sweep.methods={_target_:waits.for_the_next_job}"
    desk.sweep(*SLURM, "cluster.workers=2", "cluster.cores=2", methods)
    assert desk.statuses() == ["solved"]
    assert any("lifetime" in log.read_text() for log in Path("study/jobs").glob("*.log"))
    assert not jobs()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_queued_jobs_are_shown_and_do_not_outlive_the_driver(desk, number):
    held = ["cluster.directives=['--hold']", "cluster.workers=2", "cluster.adaptive=false"]
    driver = desk.start(*SLURM, *held, "sweep.methods=newton_min")
    desk.wait(lambda: "2 jobs queued" in Path("driver.txt").read_text())
    assert len(jobs("PD")) == 2
    os.killpg(driver.pid, number)
    desk.wait(lambda: not jobs(), 20)


@pytest.mark.parametrize(
    ("override", "expected"),
    [("cluster.queue=nowhere", "invalid partition"), ("cluster.python=/no/python", "No such file")],
)
def test_jobs_that_cannot_run_end_the_run_with_the_cause(desk, override, expected):
    outcome = desk.sweep(*SLURM, "sweep.methods=newton_min", "sweep.seeds=3", override, code=1)
    assert expected in outcome.err.splitlines()[-1]
    assert not jobs()
