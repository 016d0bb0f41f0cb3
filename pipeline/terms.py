"""The terms on which every solve of a sweep runs. This is the one list of them."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Limits:
    """When a solve ends. Arguments of `ncp.solve`, and of a user's solver that names them."""

    tol: float
    max_iter: int | None
    time_limit: float | None


@dataclass(frozen=True)
class Settings(Limits):
    """What must be the same throughout a study, for its cells to be comparable."""

    repeats: int
    threads: int


@dataclass(frozen=True)
class Terms(Settings):
    """The settings, and what is kept of each solve."""

    solutions: bool
    histories: bool


LIMITS = tuple(field.name for field in fields(Limits))


def part(terms: Limits, kind: type[Limits]) -> dict[str, Any]:
    """The values of those fields that `kind` has."""
    return {field.name: getattr(terms, field.name) for field in fields(kind)}
