"""How to make a problem or a solver again, in any process and from the store alone."""

import importlib
import inspect
import json
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, Literal, Self

import ncp
from ncp.files import parse
from ncp.suggest import unknown
from ncp.theta import Family
from pipeline.errors import SweepError, describe

TARGET = "_target_"
NO_SEED = -1


@dataclass(frozen=True)
class Recipe:
    """A built-in `name`, a user's `target` or a `file`, with its arguments."""

    kind: Literal["name", "target", "file"]
    source: str
    arguments: dict[str, Any]

    def to_json(self) -> str:
        return json.dumps({self.kind: self.source, "arguments": self.arguments})

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text)
        arguments = fields.pop("arguments")
        ((kind, source),) = fields.items()
        return cls(kind, source, arguments)

    def targets(self) -> list[str]:
        """The user's code that this recipe calls."""
        theta = self.arguments.get("theta")
        own = [self.source] if self.kind == "target" else []
        return own + ([theta[TARGET]] if isinstance(theta, dict) and TARGET in theta else [])


def build_problem(recipe: Recipe, seed: int, content: bytes = b"") -> ncp.Problem:
    """The instance. `content` is that of the file, where the recipe names one."""
    if recipe.kind == "file":
        return parse(recipe.source, content)
    arguments = recipe.arguments if seed == NO_SEED else {**recipe.arguments, "seed": seed}
    if recipe.kind == "name":
        return ncp.problems.get(recipe.source, **arguments)
    problem = load(recipe.source)(**arguments)
    if not isinstance(problem, ncp.Problem):
        raise SweepError(
            f"{recipe.source} must return an ncp.LCP or ncp.NCP, not {type(problem).__name__}"
        )
    return problem


def build_solver(recipe: Recipe, offered: Mapping[str, Any]) -> Callable[[ncp.Problem], Any]:
    """The solver as a function of the problem alone.

    `offered` holds arguments of `ncp.solve`, of which a user's function gets those that it names.
    """
    options = dict(recipe.arguments)
    if isinstance(options.get("theta"), dict):
        options["theta"] = build_theta(options["theta"])
    if recipe.kind == "name":
        return lambda problem: ncp.solve(problem, recipe.source, **offered, **options)
    function = load(recipe.source)
    for name, parameter in named_parameters(recipe.source, skip=1).items():
        if name in offered and (offered[name] is not None or parameter.default is parameter.empty):
            options[name] = offered[name]
    return lambda problem: function(problem, **options)


def build_theta(entry: Mapping[str, Any]) -> Family:
    """The family that a target is, or that it returns."""
    found = load(entry[TARGET])
    if not isinstance(found, Family):
        try:
            found = found(**{key: value for key, value in entry.items() if key != TARGET})
        except Exception as error:
            raise SweepError(f"{entry[TARGET]} gave no θ family: {describe(error)}") from error
    if not isinstance(found, Family):
        raise SweepError(f"{entry[TARGET]} must be an ncp.Theta, or a function that returns one")
    return found


def search_working_folder() -> None:
    """Look targets up afresh, and in the working folder too, as under `python -m`."""
    load.cache_clear()
    importlib.invalidate_caches()
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())


@cache
def load(target: str) -> Callable[..., Any]:
    """Import the function that a `_target_` names."""
    parts = target.split(".")
    if len(parts) < 2 or not all(part.isidentifier() for part in parts):
        raise SweepError(f"{TARGET} must be of the form module.function, not {target!r}")
    try:
        module, attributes = _import_longest(parts)
    except (Exception, SystemExit) as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == parts[0]
        hint = f". Put {parts[0]}.py in the working folder, or install it" if absent else ""
        raise SweepError(f"cannot import {target}: {describe(error)}{hint}") from error
    found = reduce(_attribute, attributes, module)
    if not callable(found):
        raise SweepError(f"{target} must be a function, not {type(found).__name__}")
    return found


def _import_longest(parts: list[str]) -> tuple[Any, list[str]]:
    module = importlib.import_module(parts[0])
    for end in range(2, len(parts)):
        name = ".".join(parts[:end])
        try:
            module = importlib.import_module(name)
        except ModuleNotFoundError as error:
            if error.name != name:
                raise
            return module, parts[end - 1 :]
    return module, parts[-1:]


def _attribute(owner: Any, name: str) -> Any:
    if not hasattr(owner, name):
        choices = [key for key in dir(owner) if key[0] != "_" and callable(getattr(owner, key))]
        place = getattr(owner, "__file__", None) or getattr(owner, "__name__", owner)
        raise SweepError(f"{place}: {unknown('function', name, choices)}")
    return getattr(owner, name)


def signature(target: str) -> inspect.Signature:
    """A target's signature. A compiled function that shows none is taken to accept anything."""
    function = load(target)
    try:
        return inspect.signature(function)
    except ValueError:
        return inspect.signature(lambda *arguments, **options: None)


def named_parameters(target: str, skip: int = 0) -> dict[str, inspect.Parameter]:
    """What a target takes by keyword, after its first `skip` parameters."""
    parameters = list(signature(target).parameters.values())[skip:]
    return {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
