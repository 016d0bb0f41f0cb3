"""What differs between batch systems: their commands, and the meaning of what those print."""

from collections.abc import Sequence

from pipeline.execution.clusters.systems.base import BatchSystem
from pipeline.execution.clusters.systems.commands import Commands
from pipeline.execution.clusters.systems.lsf import Lsf
from pipeline.execution.clusters.systems.pbs import Pbs
from pipeline.execution.clusters.systems.sge import Sge
from pipeline.execution.clusters.systems.slurm import Slurm

_SYSTEMS: dict[str, type[BatchSystem]] = {
    "slurm": Slurm,
    "pbs": Pbs,
    "torque": Pbs,
    "sge": Sge,
    "lsf": Lsf,
}


def batch_system(kind: str, directives: Sequence[str] = ()) -> BatchSystem:
    """The batch system of a kind of cluster.

    Parameters
    ----------
    kind
        The value of ``cluster.kind``.
    directives
        The user's lines for the header of a job's script.

    Returns
    -------
    BatchSystem

    Examples
    --------
    >>> batch_system("lsf").submit_command
    'bsub'
    """
    return _SYSTEMS[kind](Commands(), directives)
