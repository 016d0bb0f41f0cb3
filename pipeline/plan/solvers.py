"""The columns of a study: each method with each choice of options."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ncp
from ncp.theta import family
from pipeline.config.schema import Sweep
from pipeline.errors import SweepError
from pipeline.plan import entries
from pipeline.plan.recipes import TARGET, Recipe, build_theta
from pipeline.store.schema import Label

MAX_SOLVERS = 10_000
_LIMITS = ("tol", "max_iter", "time_limit")
_SUPPLIED = (*_LIMITS, "history", "callback")


@dataclass(frozen=True)
class Solver:
    recipe: Recipe
    labels: dict[str, Label]


def list_solvers(sweep: Sweep) -> list[Solver]:
    _refuse_namesakes(sweep.theta)
    solvers: list[Solver] = []
    for entry in sweep.methods:
        named = entries.read_entry("sweep.methods", entry, ncp.methods.names())
        for solver in _variants(named, sweep):
            solvers.append(solver)
            if len(solvers) > MAX_SOLVERS:
                raise SweepError(f"the sweep has more solvers than the limit of {MAX_SOLVERS:,}")
    return solvers


def _variants(entry: entries.Entry, sweep: Sweep) -> Iterator[Solver]:
    for name in _SUPPLIED:
        if name in entry.given:
            key = name if name in _LIMITS else "histories"
            raise SweepError(f"{entry.name}: {name} is the same for all solvers; set sweep.{key}")
    if entry.target:
        defaults = entries.target_defaults(entry.target, entry.given, skip=1)
        # Where the sweep sets no limit, the function's own applies, and so labels it.
        defaults = {
            name: value
            for name, value in defaults.items()
            if name not in _SUPPLIED
            or (name in _LIMITS and getattr(sweep, name) is None and isinstance(value, int | float))
        }
    else:
        defaults = ncp.methods.defaults(entry.name)
    defaults = entries.refuse_reserved(entry, defaults, "method")

    shared = {"theta": sweep.theta, "epsilon": sweep.epsilon}
    for arguments in entries.combinations(entry, defaults, shared):
        options = dict(arguments)
        if isinstance(options.get("theta"), dict):
            options["theta"] = _own_theta(options["theta"])
        if not entry.target:
            ncp.methods.configure(entry.name, **options)
        if "theta" in options:
            options["theta"] = getattr(options["theta"], "name", options["theta"])
        labels = {"method": entry.name, **entries.labels_of(options, defaults)}
        yield Solver(entry.recipe(arguments, defaults), labels)


def _own_theta(entry: dict[str, Any]) -> Any:
    if not isinstance(entry.get(TARGET), str):
        raise SweepError(f"a theta is a name or {{{TARGET}: module.family}}, not {entry!r}")
    theta = build_theta(entry)
    try:
        family(theta.name)
    except ValueError:
        return theta
    raise SweepError(f"{entry[TARGET]} has the name of the built-in θ {theta.name!r}; rename it")


def _refuse_namesakes(thetas: list) -> None:
    """Check each θ even if no method takes it, and that no two share the name that labels them."""
    seen: dict[str, Any] = {}
    for theta in thetas:
        name = (_own_theta(theta) if isinstance(theta, dict) else family(theta)).name
        if seen.setdefault(name, theta) != theta:
            raise SweepError(f"two θ families are named {name!r}; give each a name of its own")
