"""Computing a backlog on the cluster that the config names."""

import logging
import pickle
from contextlib import AbstractContextManager
from pathlib import Path

from threadpoolctl import threadpool_limits

from pipeline.config.schema import Batch, Config, Existing, Local, Serial
from pipeline.execution.backlog import Backlog, with_content
from pipeline.execution.dispatch import Dispatcher, Sink
from pipeline.execution.jobs import batch_pool
from pipeline.execution.messages import Setup
from pipeline.execution.pool import Pool, existing_pool, local_pool
from pipeline.execution.provenance import environment
from pipeline.execution.scripts import lifetime
from pipeline.execution.shipping import Code
from pipeline.execution.solving import Bench, Study

log = logging.getLogger(__name__)


def compute(
    config: Config, folder: Path, study: Study, code: Code, backlog: Backlog, sink: Sink
) -> None:
    cluster, threads = config.cluster, config.sweep.threads
    if isinstance(cluster, Serial):
        with threadpool_limits(threads):
            _compute_here(study, code, backlog, sink)
        return
    memory = cluster.memory if isinstance(cluster, Local) else None
    setup = Setup(pickle.dumps((study, code)), threads, memory)
    with _open_pool(config, folder, len(backlog)) as pool:
        Dispatcher(pool, setup, backlog, sink).run()


def job_folder(cluster: Batch, folder: Path) -> Path:
    return Path(cluster.log_directory or folder / "jobs").expanduser().absolute()


def _open_pool(config: Config, folder: Path, instances: int) -> AbstractContextManager[Pool]:
    cluster, sweep = config.cluster, config.sweep
    if isinstance(cluster, Local):
        return local_pool(cluster, sweep.threads, instances)
    if isinstance(cluster, Existing):
        return existing_pool(cluster)
    assert isinstance(cluster, Batch)
    if (sweep.time_limit or float("inf")) > (seconds := lifetime(cluster.walltime)):
        log.warning(
            "A worker lives %d s, which is less than sweep.time_limit: a solve that takes longer "
            "stays pending.",
            seconds,
        )
    return batch_pool(cluster, sweep.threads, job_folder(cluster, folder))


def _compute_here(study: Study, code: Code, backlog: Backlog, sink: Sink) -> None:
    bench = Bench(study)
    sink.record(environment(code.digests()))
    sink.show("in this process")
    while backlog:
        loaded = with_content(backlog.pop())
        for cell in loaded if isinstance(loaded, list) else bench.run(loaded):
            sink.store([cell])
