"""The validated config. Defaults live in ``conf/``, and the plan checks problems and methods."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

from ncp.suggest import unknown
from pipeline.config import values
from pipeline.errors import SweepError
from pipeline.store.schema import CellStatus

MAX_LOCAL_WORKERS = 1024
MAX_BATCH_WORKERS = 10_000
BATCH_SYSTEMS = ("slurm", "pbs", "sge", "lsf")

T = TypeVar("T")


@dataclass(frozen=True)
class Sweep:
    problems: list
    n: list
    seeds: Any
    methods: list
    theta: list
    epsilon: list
    tol: float
    max_iter: int | None
    time_limit: float | None
    repeats: int
    threads: int
    solutions: bool
    histories: bool

    @property
    def settings(self) -> dict[str, Any]:
        """What must be the same throughout a study for its cells to be comparable."""
        keys = ("tol", "max_iter", "time_limit", "repeats", "threads")
        return {key: getattr(self, key) for key in keys}


@dataclass(frozen=True)
class Serial:
    pass


@dataclass(frozen=True)
class Local:
    workers: int | None
    memory: int | None


@dataclass(frozen=True)
class Existing:
    address: str | None
    scheduler_file: str | None
    tls_ca_file: str | None
    tls_cert: str | None
    tls_key: str | None

    def __post_init__(self) -> None:
        if (self.address is None) == (self.scheduler_file is None):
            raise SweepError(
                "cluster=existing takes either cluster.address or cluster.scheduler_file"
            )


@dataclass(frozen=True)
class Batch:
    kind: str
    workers: int
    cores: int
    memory: int
    walltime: int
    queue: str | None
    account: str | None
    adaptive: bool
    directives: list[str]
    prologue: list[str]
    python: str | None
    log_directory: str | None
    host: str | None
    interface: str | None
    tls: bool | None

    def __post_init__(self) -> None:
        if self.host and self.interface:
            raise SweepError("give cluster.host or cluster.interface, not both")


Cluster = Serial | Local | Existing | Batch


@dataclass(frozen=True)
class Config:
    sweep: Sweep
    cluster: Cluster
    out: Path
    report: bool
    dry_run: bool
    retry: list[CellStatus]
    redo: list[dict[str, Any]]


class _Section:
    """One mapping of the config, which holds no keys but the fields of its dataclass."""

    def __init__(self, prefix: str, given: Any, kind: type) -> None:
        self._prefix = prefix
        self._given = values.known_keys(prefix, given, _keys(kind))

    def get(self, key: str, check: Callable[..., T], **limits: int) -> T:
        return check(self._prefix + key, self._given.get(key), **limits)

    def optional(self, key: str, check: Callable[..., T], **limits: int) -> T | None:
        return None if self._given.get(key) is None else self.get(key, check, **limits)

    def each(self, key: str, check: Callable[..., T] = lambda key, item: item) -> list[T]:
        return [check(self._prefix + key, item) for item in values.listed(self._given.get(key))]


def _keys(kind: type) -> list[str]:
    return [field.name for field in fields(kind)]


def validate(config: dict[str, Any]) -> Config:
    """Check a composed config, raising SweepError at its first fault."""
    _refuse_misplaced(config)
    top = _Section("", config, Config)
    sweep = _sweep(config.get("sweep"))
    cluster = _cluster(config.get("cluster"))
    if isinstance(cluster, Batch) and cluster.cores < sweep.threads:
        raise SweepError(
            f"sweep.threads is {sweep.threads}, so cluster.cores must be at least that"
        )
    return Config(
        sweep=sweep,
        cluster=cluster,
        out=Path(top.get("out", values.line)).expanduser(),
        report=top.get("report", values.flag),
        dry_run=top.get("dry_run", values.flag),
        retry=_retry(config.get("retry")),
        redo=top.each("redo", _redo),
    )


def _refuse_misplaced(config: dict[str, Any]) -> None:
    for key in _keys(Sweep):
        if key in config:
            raise SweepError(
                f"'{key}' belongs under sweep: write sweep.{key} on the command line, "
                "or drop '# @package _global_' from a file that has no 'sweep:' section"
            )
    for key in _keys(Config):
        if isinstance(config.get("sweep"), dict) and key in config["sweep"]:
            raise SweepError(
                f"'{key}' does not belong under sweep: write {key}= on the command line, "
                f"or indent the file's other keys under 'sweep:' and leave '{key}:' beside it"
            )


def _sweep(given: Any) -> Sweep:
    section = _Section("sweep.", given, Sweep)
    for key in ("problems", "methods"):
        if not section.each(key):
            raise SweepError(f"sweep.{key} is empty; list at least one")
    return Sweep(
        problems=section.each("problems"),
        n=section.each("n", values.whole),
        seeds=given.get("seeds"),
        methods=section.each("methods"),
        theta=section.each("theta"),
        epsilon=section.each("epsilon", values.positive),
        tol=section.get("tol", values.positive),
        max_iter=section.optional("max_iter", values.whole),
        time_limit=section.optional("time_limit", values.positive),
        repeats=section.get("repeats", values.whole),
        threads=section.get("threads", values.whole, most=MAX_LOCAL_WORKERS),
        solutions=section.get("solutions", values.flag),
        histories=section.get("histories", values.flag),
    )


def _cluster(given: Any) -> Cluster:
    if not isinstance(given, dict):
        raise SweepError(
            f"choose the cluster with cluster={given} on the command line, "
            f"or with 'defaults: [override /cluster: {given}]' in a file"
        )
    kind = given.get("kind")
    options = {key: value for key, value in given.items() if key != "kind"}
    if kind == "serial":
        if options:
            raise SweepError(f"cluster=serial has no keys, so drop cluster.{next(iter(options))}")
        return Serial()
    if kind == "local":
        section = _Section("cluster.", options, Local)
        workers = section.optional("workers", values.whole, most=MAX_LOCAL_WORKERS)
        return Local(workers, section.optional("memory", values.byte_count))
    if kind == "existing":
        section = _Section("cluster.", options, Existing)
        return Existing(*(section.optional(key, values.line) for key in _keys(Existing)))
    if kind in BATCH_SYSTEMS:
        return _batch(_Section("cluster.", given, Batch))
    raise SweepError(
        unknown("cluster.kind", str(kind), ["local", "serial", "existing", *BATCH_SYSTEMS])
        + " (a cluster's file can start from another: 'defaults: [slurm, _self_]')"
    )


def _batch(section: _Section) -> Batch:
    return Batch(
        kind=section.get("kind", values.word),
        workers=section.get("workers", values.whole, most=MAX_BATCH_WORKERS),
        cores=section.get("cores", values.whole, most=MAX_LOCAL_WORKERS),
        memory=section.get("memory", values.byte_count),
        walltime=section.get("walltime", values.duration),
        queue=section.optional("queue", values.word),
        account=section.optional("account", values.word),
        adaptive=section.get("adaptive", values.flag),
        directives=section.each("directives", values.line),
        prologue=section.each("prologue", values.line),
        python=section.optional("python", values.line),
        log_directory=section.optional("log_directory", values.line),
        host=section.optional("host", values.word),
        interface=section.optional("interface", values.word),
        tls=section.optional("tls", values.flag),
    )


def _retry(given: Any) -> list[CellStatus]:
    failures = {
        status.name.lower(): status
        for status in CellStatus
        if status not in (CellStatus.PENDING, CellStatus.SOLVED)
    }
    if isinstance(given, bool):
        return list(failures.values()) if given else []
    names = [str(name) for name in values.listed(given)]
    for name in names:
        if name not in failures:
            raise SweepError(unknown("status to retry", name, ["true", *failures]))
    return [failures[name] for name in names]


def _redo(key: str, entry: Any) -> dict[str, Any]:
    if isinstance(entry, str):
        return {"method": entry}
    if not isinstance(entry, dict) or not entry:
        raise SweepError(f"{key} takes methods, or labels such as {{method: auto}}, not {entry!r}")
    return {"method" if label == "name" else label: value for label, value in entry.items()}
