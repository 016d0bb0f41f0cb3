"""The user's modules in the working folder, as source that travels to the workers.

They are read once, so that editing one during a run does not change what the run computes.
"""

import ast
import hashlib
import importlib.abc
import importlib.util
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.errors import SweepError

MAX_BYTES = 50_000_000
_INSTALLED = ("ncp", "pipeline")  # in the working folder when that is a checkout


@dataclass(frozen=True)
class Code(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):  # type: ignore[misc]
    """An importer of the sources that it holds, under the paths that they have on the driver."""

    targets: Sequence[str]
    folder: str
    paths: dict[str, str]  # by module
    sources: dict[str, bytes]  # by path

    __hash__ = object.__hash__

    def install(self) -> None:
        sys.meta_path.insert(0, self)
        with suppress(OSError):  # on a shared file system, data files are then found too
            os.chdir(self.folder)
            sys.path.append(self.folder)

    def digests(self) -> dict[str, str]:
        """A digest of each top-level module or package."""
        digests: dict[str, Any] = {}
        for module, path in sorted(self.paths.items()):
            digests.setdefault(module.split(".")[0], hashlib.sha256()).update(self.sources[path])
        return {name: digest.hexdigest()[:8] for name, digest in digests.items()}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in self.paths:
            return None
        return importlib.util.spec_from_file_location(name, self.paths[name], loader=self)

    def get_filename(self, fullname: str | None = None) -> str:
        return self.paths[fullname or ""]

    def get_data(self, path: str) -> bytes:
        return self.sources[path] if path in self.sources else Path(path).read_bytes()


def gather_code(targets: Sequence[str]) -> Code:
    """The modules that the targets name, and those that they import, wherever they do so."""
    code = Code(targets, os.getcwd(), {}, {})
    waiting, seen = [target.split(".")[0] for target in targets], set(_INSTALLED)
    size = 0
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        for module, path in _modules(Path(code.folder), name):
            source = path.read_bytes() if path.exists() else b""
            code.paths[module], code.sources[str(path)] = str(path), source
            waiting += _imports(source)
            if (size := size + len(source)) > MAX_BYTES:
                raise SweepError(
                    f"{name} has over {MAX_BYTES:,} bytes of source; install it instead"
                )
    return code


def _modules(folder: Path, name: str) -> Iterator[tuple[str, Path]]:
    """The files of a top-level module or package, if Python takes it from `folder`."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return
    if spec and spec.origin == str(folder / f"{name}.py"):
        yield name, folder / f"{name}.py"
    elif spec and str(folder / name) in (spec.submodule_search_locations or ()):
        for file in (folder / name).rglob("*.py"):
            parts = file.relative_to(folder).with_suffix("").parts
            if all(part.isidentifier() for part in parts):
                for end in range(1, len(parts)):
                    yield ".".join(parts[:end]), folder.joinpath(*parts[:end], "__init__.py")
                if parts[-1] != "__init__":
                    yield ".".join(parts), file


def _imports(source: bytes) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.split(".")[0]
