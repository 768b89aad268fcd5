"""A digest of code, to key whatever that code has computed or been compiled to."""

import hashlib
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

_OUR_PREFIX = "cbm_"
# Parsing every module in full would slow each start.
_IMPORT = re.compile(r"\n *(?:from ([\w.]+) )?import (\([^)]*\)|.*)")


@cache
def source_digest(file: str) -> str:
    """A digest of a module's source, and of all that it imports from our packages, at any depth.

    Imports must be absolute. Call it while the module is being imported: after an upgrade, the
    files are no longer the code that runs.
    """
    found, waiting = set(), [Path(file)]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _imported_files(path)
    return hashlib.sha256("\0".join(sorted(map(_text, found))).encode()).hexdigest()[:16]


@cache
def _text(path: Path) -> str:
    """The source as this process first saw it."""
    return path.read_text("utf-8", "replace") if path.is_file() else ""


@cache
def _imported_files(path: Path) -> list[Path]:
    return [_origin(module, name.split(" as ")[0]) for module, name in _imports(path)]


@cache
def _imports(path: Path) -> list[tuple[Path, str]]:
    """Our modules that a file imports, as paths without a suffix, with each name that it takes."""
    pairs = []
    for source, listed in _IMPORT.findall(re.sub("#.*", "", "\n" + _text(path))):
        for name in re.findall(r"[\w.*]+(?: as \w+)?", listed):
            top, *rest = (source or name.split()[0]).split(".")
            if top.startswith(_OUR_PREFIX) and (spec := find_spec(top)) and spec.origin:
                pairs.append((Path(spec.origin).parent.joinpath(*rest), name if source else "*"))
    return pairs


@cache
def _origin(module: Path, name: str) -> Path:
    """The file behind `from module import name`. A package that only passes it on is skipped."""
    if (submodule := _file(module / name)).is_file():
        return submodule
    if (path := _file(module)).name == "__init__.py":
        for source, taken in _imports(path):
            if taken == name != "*" and source != module:
                return _origin(source, name)
    return path


def _file(module: Path) -> Path:
    package = module / "__init__.py"
    return package if package.is_file() else module.with_suffix(".py")
