"""Record what a release does, once, with that release installed:

    PYTHONPATH=tests python -m released.record tests/released/VERSION

The records of a release are never made again.
"""

import importlib
import json
import pkgutil
import sys
import zipfile
from pathlib import Path

import gymnasium

from released import behaviour, interface, models


def exports():
    found = {}
    for package in map(importlib.import_module, ("cbm_gym", "cbm_solvers", "cbm_training")):
        inner = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        for module in [package, *(importlib.import_module(info.name) for info in inner)]:
            for name in getattr(module, "__all__", ()):
                found[f"{module.__name__}:{name}"] = interface.exported(getattr(module, name))
    return found


def saved_model(path):
    model = models.trained(path.name)
    model.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    del members["system_info.txt"]  # it only describes the machine
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    outputs = [round(number, 7) for number in models.outputs(model)]
    return {"paths": models.pickled_paths(path), "outputs": outputs}


def record(folder):
    folder.mkdir()
    ids = [env_id for env_id in gymnasium.registry if env_id.startswith("CBMMobile")]
    records = {
        "exports": exports(),
        "commands": interface.commands(),
        "ids": {env_id: behaviour.registration(env_id) for env_id in ids},
        "trajectories": {
            name: behaviour.trajectory(env_id, **arguments)
            for name, (env_id, arguments) in behaviour.trajectory_cases(ids).items()
        },
        "generated": {name: behaviour.generated(name) for name in behaviour.GENERATED},
        "policies": {name: behaviour.policy_actions(name) for name in behaviour.POLICIES},
        "models": {name: saved_model(folder / name) for name in models.ALGORITHMS},
    }
    for subject, entries in records.items():
        lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
        (folder / f"{subject}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
