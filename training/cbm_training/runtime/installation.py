"""What is installed: optional extras, versions, and digests of source."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from platform import python_version

import cbm_gym

_LIBRARIES = ("numpy", "numba", "gymnasium", "torch", "stable-baselines3", "sb3-contrib")
_PACKAGES = ("cbm_gym", "cbm_solvers", "cbm_training")  # those that a run imports
_CODE_AND_DATA = (".py", ".json", ".toml")  # such as instances and default settings
_EXTRAS = {
    "train": ("torch", "stable_baselines3", "sb3_contrib", "tensorboard"),
    "cluster": ("distributed",),
}


class MissingExtraError(cbm_gym.InputError, ImportError):
    """An optional part of cbm-gym was asked for, but is not installed."""


def require_extra(extra: str, purpose: str) -> None:
    """Raise unless the packages of that extra are installed."""
    if missing := [name for name in _EXTRAS[extra] if find_spec(name) is None]:
        raise MissingExtraError(
            f"{purpose} needs the {extra} extra ({missing[0]} is missing): "
            f'pip install "cbm-gym[{extra}]"'
        )


@cache
def versions() -> dict[str, str]:
    """The versions of Python, of cbm-gym and of the installed libraries that results depend on."""
    found = {"python": python_version(), "cbm-gym": cbm_gym.__version__}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


@cache
def package_digest() -> str:
    """The digest of cbm-gym as installed. It tells apart two states of one version."""
    folders = [Path(import_module(name).__path__[0]) for name in _PACKAGES]
    return folder_digest(folders, _CODE_AND_DATA)


def folder_digest(roots: Iterable[Path], suffixes: tuple[str, ...] = (".py",)) -> str:
    """A SHA-256 of the files under some folders, wherever those lie.

    Hidden files do not count, and nor does the kind of line ending.
    """
    digest = hashlib.sha256()
    for root in roots:
        paths = {p.relative_to(root.parent).as_posix(): p for p in root.rglob("*")}
        for name, path in sorted(paths.items()):
            if path.suffix in suffixes and "/." not in name and path.is_file():
                content = path.read_bytes().replace(b"\r\n", b"\n")
                digest.update(f"{name!a} {len(content)}\n".encode() + content)
    return digest.hexdigest()
