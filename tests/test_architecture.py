"""Imports run one way, in the order that docs/architecture.md gives."""

import ast
import re
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ["cbm_gym", "solvers/cbm_solvers", "training/cbm_training", "cbm_cli"]
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
ROWS = re.findall(r"^\| (`cbm_[\w.]+`[^|]*) \|", PAGE.partition("## Rooms")[2], re.MULTILINE)
RANK = {name: rank for rank, row in enumerate(ROWS) for name in re.findall(r"`(\S+)`", row)}
FILES = {
    ".".join(path.relative_to(folder.parent).with_suffix("").parts): path
    for folder in (ROOT / package for package in PACKAGES)
    for path in sorted(folder.rglob("*.py"))
}
# Packages whose `__init__` gathers names from all their rooms, and is in none.
GATHERING = {name.partition(".")[0] for name in FILES} - RANK.keys()
IMPORTERS = ("import_module", "__import__", "resolve_name", "find_spec", "run_module")


def rank(name):
    """Of a module, or of a name in one. A gathered name has that of the module that it is from."""
    package, _, rest = name.partition(".")
    first = rest.partition(".")[0]
    if package not in GATHERING:
        return RANK.get(package, -1)  # other libraries come before all rooms
    if f"{package}.{first}" in RANK:
        return RANK[f"{package}.{first}"]
    if first in gathered(package):
        return rank(gathered(package)[first])
    if first.startswith("__"):  # such as the version
        return min(rank for room, rank in RANK.items() if room.startswith(package))
    return max(rank for room, rank in RANK.items() if room.startswith(package))


@cache
def gathered(package):
    source = FILES[f"{package}.__init__"].read_text(encoding="utf-8")
    return {name.rpartition(".")[2]: name for name in imports(source, package)}


def imports(source, package):
    """The full name of all that is imported, by a statement or by a literal, at any depth."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{parent}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and called(node.func) in IMPORTERS:
            for given in [*node.args, *(keyword.value for keyword in node.keywords)][:1]:
                if isinstance(given, ast.Constant):
                    yield resolve_name(given.value.replace(":", "."), package)


def called(function):
    return getattr(function, "attr", None) or getattr(function, "id", None)


def from_later_rooms(source, module):
    package = module.rpartition(".")[0]
    return [name for name in imports(source, package) if rank(name) > rank(module)]


def test_every_module_is_in_a_room():
    rooms = {".".join(name.split(".")[:2]) for name in FILES if name.split(".")[0] in GATHERING}
    assert rooms - RANK.keys() == {f"{package}.__init__" for package in GATHERING}


def test_no_module_imports_from_a_later_room():
    found = {}
    for module, path in FILES.items():
        package, _, rest = module.partition(".")
        names = from_later_rooms(path.read_text(encoding="utf-8"), module)
        if package in GATHERING and rest == "__init__":
            names = [name for name in names if rank(name) > rank(package)]
        if names:
            found[module] = names
    assert not found


@pytest.mark.parametrize(
    "source",
    [
        "import cbm_solvers.figures",
        "import os, cbm_solvers.figures.saving as saving",
        "import cbm_solvers",
        "import cbm_training",
        "from cbm_solvers.figures.saving import save",
        "from cbm_solvers import figures",
        "from cbm_solvers import solve, baseline",
        "from cbm_solvers import *",
        "from cbm_cli import main",
        "from .. import figures",
        "from .. import baseline",
        "from ..figures.saving import save",
        "def later():\n    from cbm_solvers.figures import save",
        "class Later:\n    def draw(self):\n        import cbm_training.curve",
        "if TYPE_CHECKING:\n    from cbm_training import Agent",
        "importlib.import_module('cbm_solvers.figures')",
        "import_module(name='..figures', package=__package__)",
        "pkgutil.resolve_name('cbm_solvers:baseline')",
        "__import__('cbm_cli.main')",
    ],
)
def test_every_form_of_import_is_caught(source):
    assert len(from_later_rooms(source, "cbm_solvers.bounds.new")) == 1


@pytest.mark.parametrize(
    "source",
    [
        "import numpy, cbm_gym, cbm_solvers.runtime.threads",
        "from cbm_solvers import solve, runtime",
        "from . import prices",
        "from ..runtime import threads",
        "import_module('cbm_gym.jax_env'), import_module(name)",
    ],
)
def test_imports_from_earlier_rooms_pass(source):
    assert not from_later_rooms(source, "cbm_solvers.bounds.new")
