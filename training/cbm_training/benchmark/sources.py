"""The files behind a user's agent, to send to workers and to tell its versions apart."""

import hashlib
import sysconfig
from importlib.util import find_spec
from pathlib import Path

from cbm_gym import InputError
from cbm_training.benchmark.jobs import Files
from cbm_training.runs.resolve import search_current_folder
from cbm_training.runs.trained import MANIFEST, Manifest
from cbm_training.runtime.provenance import folder_digest


def saved_agent_files(folder: Path) -> Files:
    """The files that loading the agent needs."""
    names = MANIFEST, Manifest.read(folder / MANIFEST).weights_file
    return {name: (folder / name).read_bytes() for name in names}


def module_source(specification: str) -> tuple[Files, str | None]:
    """The files to send for `module:name`, and the digest of its module or package. It is not run.

    Only a single file that is not installed is sent.
    """
    name = specification.split(":")[0].split(".")[0]
    search_current_folder()
    found = None if name == "__main__" else find_spec(name)
    if found is None:
        raise InputError(f"agent: {specification}: there is no module {name!r} to import")
    if found.submodule_search_locations:
        return {}, folder_digest(map(Path, found.submodule_search_locations))
    path = Path(found.origin or "")
    files = {path.name: path.read_bytes()} if path.name == f"{name}.py" and path.is_file() else {}
    installed = any(path.is_relative_to(sysconfig.get_path(key)) for key in ("purelib", "stdlib"))
    return {} if installed else files, digest(files)


def digest(files: Files) -> str | None:
    """A hash that changes when the files do."""
    return hashlib.sha256(b"".join(files.values())).hexdigest() if files else None
