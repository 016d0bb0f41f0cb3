"""The rows of a study: each problem with each choice of parameters, size and seed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import ncp
from pipeline.config import values
from pipeline.config.schema import Sweep
from pipeline.errors import SweepError
from pipeline.plan import entries, files
from pipeline.plan.recipes import NO_SEED, Recipe, build_problem
from pipeline.store.schema import Label

MAX_INSTANCES = 10_000_000
NO_SIZE = -1


@dataclass(frozen=True)
class Family:
    """Instances that differ in their seed alone."""

    recipe: Recipe
    labels: dict[str, Label]
    seeds: Sequence[int]


def list_families(sweep: Sweep) -> list[Family]:
    seeds = _seeds("sweep.seeds", sweep.seeds)
    families: list[Family] = []
    for entry in sweep.problems:
        if (pattern := files.pattern_of(entry)) is not None:
            families += [Family(*found, [NO_SEED]) for found in files.survey(pattern)]
        else:
            named = entries.read_entry("sweep.problems", entry, ncp.problems.names())
            families += _families(named, sweep.n, seeds)
        entries.check_variants(len(families))
    return families


def _families(entry: entries.Entry, sizes: list[int], seeds: Sequence[int]) -> Iterator[Family]:
    given = dict(entry.given)
    has_own_seeds = "seeds" in given or "seed" in given
    if "seeds" in given:
        seeds = _seeds(f"seeds of {entry.name}", given.pop("seeds"))
    elif "seed" in given:
        seeds = _seeds(f"seed of {entry.name}", values.listed(given.pop("seed")))
    if "n" in given:
        given["n"] = [values.whole(f"n of {entry.name}", n) for n in values.listed(given["n"])]
    entry = replace(entry, given=given)

    own_seed = {"seed": seeds[0]} if has_own_seeds else {}
    if entry.target:
        defaults = entries.target_defaults(entry.target, given | own_seed)
    else:
        ncp.problems.check(entry.name, **own_seed)
        defaults = ncp.problems.defaults(entry.name)
    if "seed" not in defaults and not has_own_seeds:
        seeds = [NO_SEED]
    defaults = entries.refuse_reserved(entry, defaults, "problem")
    defaults.pop("seed", None)

    for arguments in entries.combinations(entry, defaults, {"n": sizes}):
        if not entry.target:
            ncp.problems.check(entry.name, **arguments)
        recipe = entry.recipe(arguments, defaults)
        labels = {"problem": entry.name, **entries.labels_of(arguments, defaults)}
        if "n" not in labels:
            labels["n"] = _own_size(recipe, is_random=seeds[0] != NO_SEED)
        yield Family(recipe, labels, seeds)


def _own_size(recipe: Recipe, is_random: bool) -> int:
    """The size of a problem that takes none. Fixed seeds keep it the same for every sweep."""
    try:
        sizes = {build_problem(recipe, seed).n for seed in (range(3) if is_random else [NO_SEED])}
    except Exception:  # which a worker will meet again, and store
        return NO_SIZE
    return sizes.pop() if len(sizes) == 1 else NO_SIZE


def _seeds(key: str, given: Any) -> Sequence[int]:
    if not isinstance(given, list):
        return range(values.whole(key, given, most=MAX_INSTANCES))
    if not given:
        raise SweepError(f"{key} is empty; give a count, or a list of seeds")
    return [values.whole(key, seed, least=0) for seed in given]
