"""The digest of a user's function: it changes with what the function does, and with nothing else.

It covers the function and whatever it uses of the user's own code: helpers, classes, constants and
modules. Comments, docstrings, layout and code that the function never reaches leave it alone.
"""

import ast
import hashlib
import inspect
import sys
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from types import FunctionType
from typing import Any

from pipeline.errors import SweepError
from pipeline.usercode import syntax
from pipeline.usercode.modules import Module, Reach, is_library
from pipeline.usercode.objects import Walk

_DIGITS = 16  # of SHA-256: 64 bits


@dataclass(frozen=True)
class Identity:
    """`digest` is empty for a function of this package, whose own version stands for it."""

    digest: str
    text: str  # the source that the digest covers
    modules: frozenset[str]  # the top-level modules that it reaches
    by_value: frozenset[str]  # modules whose functions must be pickled whole


def digest_of(parts: Collection[str]) -> str:
    """One digest for a set of texts."""
    content = "\n".join(sorted(parts)).encode(errors="backslashreplace")
    return hashlib.sha256(content).hexdigest()[:_DIGITS]


class Identifier:
    """Identifies functions, reading each module once.

    Workers run a module's file. So a module among `imported`, which this process loaded some time
    ago, is refused if it no longer agrees with its file.
    """

    def __init__(self, imported: Collection[str] = ()) -> None:
        self._modules: dict[str, Module | None] = {}
        self._imported = imported

    def of_target(self, target: str) -> Identity:
        """The identity of `module.function`, from its source."""
        path = target.split(".")
        reach = Reach(self._modules, package=path[0])
        reach.follow(path, is_entry=True)
        return self._identity(reach, set())

    def of_object(self, thing: Any, whole: bool = False) -> Identity:
        """The identity of a live object. With `whole`, the defaults that label it count too."""
        walk = Walk(reach := Reach(self._modules))
        if whole:
            reach.parts.add(walk.describe(thing))
        else:
            walk.entry(thing)
        return self._identity(reach, walk.by_value)

    def _identity(self, reach: Reach, by_value: set[str]) -> Identity:
        for (_, name), module in reach.reached.items():
            if module.name in self._imported and _is_outdated(module, name):
                raise SweepError(
                    f"{module.name}.{name} in this process is not what {module.file} now says, and "
                    f"the workers would run the file. Call importlib.reload({module.name}), or "
                    "pass a changed value as an argument."
                )
        tops = {module.partition(".")[0] for module, _ in reach.reached}
        return Identity(
            digest_of(reach.parts) if reach.parts else "",
            "\n\n".join(_sections(reach)),
            frozenset(top for top in tops if not is_library(top)),
            frozenset(by_value),
        )


def _sections(reach: Reach) -> Iterator[str]:
    for module, texts in reach.texts.items():
        yield f"# From {module}"
        yield from (texts[line] for line in sorted(texts))


def _is_outdated(module: Module, name: str) -> bool:
    """Whether a function, a class or a plain constant differs from its one definition."""
    statements = module.statements.get(name, [])
    if len(statements) != 1 or module.name not in sys.modules or is_library(module.name):
        return False
    live = vars(sys.modules[module.name]).get(name, ...)
    if isinstance(statement := statements[0], ast.Assign):
        value = syntax.literal(statement.value)
        is_constant = isinstance(value, str | int | float) and f"global {name}" not in module.text
        return is_constant and (type(live) is not type(value) or live != value)
    if not isinstance(statement, syntax.DEFINITIONS):
        return False
    members = vars(live).values() if isinstance(live, type) else [inspect.unwrap(live)]  # type: ignore[arg-type]
    return live is ... or any(
        member.__code__.co_filename == module.file
        and syntax.definition_in(module.text, member.__code__) is None
        for member in members
        if isinstance(member, FunctionType)
    )
