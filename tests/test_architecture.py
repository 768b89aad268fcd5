"""Imports run one way, in the order that docs/architecture.md gives."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ["cbm_gym", "solvers/cbm_solvers", "training/cbm_training", "cbm_cli"]
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
ROWS = re.findall(r"^\| (`cbm_[\w.]+`[^|]*) \|", PAGE.partition("## Rooms")[2], re.MULTILINE)
RANK = {name: rank for rank, row in enumerate(ROWS) for name in re.findall(r"`(\S+)`", row)}


def rank(module):
    """A package's own `__init__` only gathers names, and has none."""
    parts = module.split(".")
    return RANK[parts[0]] if parts[0] in RANK else RANK[".".join(parts[:2])] if parts[1:] else None


@pytest.mark.parametrize("package", PACKAGES)
def test_no_module_imports_from_a_later_room(package):
    for path in (ROOT / package).rglob("*.py"):
        parts = path.relative_to((ROOT / package).parent).with_suffix("").parts
        own = rank(".".join(parts).removesuffix(".__init__"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if own is not None and isinstance(node, ast.ImportFrom) and node.module[:4] == "cbm_":
                assert (rank(node.module) or 0) <= own, f"{path} imports {node.module}"
