"""Every public function and class explains its parameters and its result, with an example."""

import inspect
import re
from enum import Enum
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml

import ncp
import pipeline

ROOT = Path(__file__).parents[1]
MODULES = ["ncp", "ncp.methods", "ncp.problems", "pipeline", "pipeline.analysis", "pipeline.report"]
MODULES += ["ncp.pyomo"] if find_spec("pyomo") else []
PUBLIC = [
    pytest.param(thing, id=f"{module.__name__}.{name}")
    for module in map(import_module, MODULES)
    for name in module.__all__
    if callable(thing := getattr(module, name))
]


@pytest.mark.parametrize("thing", PUBLIC)
def test_a_public_name_has_a_full_docstring(thing):
    text = inspect.getdoc(thing) if thing.__doc__ else ""
    assert text
    if isinstance(thing, type) and issubclass(thing, BaseException | Enum):
        return
    assert ">>> " in text
    heads = re.findall(r"^([*\w, ]+?)(?: :.*)?\n    \S", text, re.MULTILINE)
    explained = set(re.findall(r"\w+", " ".join(heads)))
    signature = inspect.signature(thing)
    if thing.__module__.startswith(("ncp", "pipeline")) and "kwds" not in signature.parameters:
        assert set(signature.parameters) <= explained
    if inspect.isfunction(thing) and signature.return_annotation not in (None, "None"):
        assert re.search(r"^(Returns|Yields)\n-+$", text, re.MULTILINE)


def test_the_citation_has_the_packages_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == ncp.__version__ == pipeline.__version__
