"""Record what a release does, once, with that release installed:

    PYTHONPATH=tests python -m released.record tests/released/VERSION

Only what earlier releases have not pinned is written, and a release is never recorded again.
"""

import importlib
import json
import pkgutil
import shutil
import sys
import zipfile
from contextlib import nullcontext, suppress
from pathlib import Path
from unittest import mock

import gymnasium

import cbm_gym
from cbm_solvers import Solution
from cbm_training.benchmark import summarize
from released import behaviour, frameworks, interface, models, small, stored
from released.pins import recorded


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


def saved_instance(path):
    instance = small.instance(path.stem)
    cbm_gym.save(instance, path)
    return instance.fingerprint


def saved_solution(path):
    stored.solve(path.stem).save(path)
    return stored.answers(Solution.load(path))


def solver_checkpoint(path):
    """Press Ctrl-C at the solver's first report."""
    watching = nullcontext(mock.Mock(side_effect=KeyboardInterrupt))
    with (
        mock.patch("cbm_solvers.exact.solving.watching", return_value=watching),
        suppress(KeyboardInterrupt),
    ):
        stored.solve(path.stem, checkpoint=path)
    return stored.solve(path.stem).cost


def saved_agent(folder):
    """A finished run, and the checkpoint that Ctrl-C left of it after its curve's first point."""

    def interrupt(share, note):
        if share >= 0.5:
            raise KeyboardInterrupt

    bar = nullcontext(interrupt)
    with (
        mock.patch("cbm_training.runs.training.progress_bar", return_value=bar),
        suppress(KeyboardInterrupt),
    ):
        stored.train(folder.name, folder)
    shutil.copy(folder / "checkpoint.safetensors", folder / "halfway.safetensors")
    agent = stored.train(folder.name, folder)
    shutil.rmtree(folder / "tensorboard")
    (folder / ".lock").unlink(missing_ok=True)
    return stored.traits(agent)


def saved_records(folder):
    """A new record, and a published one of an instance without a known optimum."""
    folder.mkdir()
    shutil.copy("benchmarks/records/lillgrund_dqn_1.record.json", folder)
    stored.benchmark(folder)
    return [[row.instance, row.agent, row.cost] for row in summarize(folder).rows]


def record(folder):
    folder.mkdir()
    ids = [env_id for env_id in gymnasium.registry if env_id.startswith("CBMMobile")]
    cases = behaviour.trajectory_cases(ids)

    def write(subject, entries):
        lines = [f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items()]
        if lines:
            (folder / f"{subject}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    for subject, entries in {"exports": exports(), "commands": interface.commands()}.items():
        earlier = [pin[1:] for pin in recorded(subject)]
        write(subject, dict(entry for entry in entries.items() if entry not in earlier))
    for subject, names, make in [
        ("ids", ids, behaviour.registration),
        (
            "trajectories",
            cases,
            lambda name: behaviour.trajectory(cases[name][0], **cases[name][1]),
        ),
        ("frameworks", frameworks.CASES, frameworks.trajectory),
        ("generated", behaviour.GENERATED, behaviour.generated),
        ("policies", behaviour.POLICIES, behaviour.policy_actions),
        ("scores", behaviour.SCORES, behaviour.scored),
        ("models", models.ALGORITHMS, lambda name: saved_model(folder / name)),
        ("instances", stored.INSTANCES, lambda name: saved_instance(folder / "instances" / name)),
        (
            "solutions",
            stored.SOLUTIONS,
            lambda name: saved_solution(folder / "solutions" / f"{name}.cbm"),
        ),
        (
            "checkpoints",
            stored.SOLVER_CHECKPOINTS,
            lambda name: solver_checkpoint(folder / "checkpoints" / f"{name}.cbm"),
        ),
        ("agents", stored.RUNS, lambda name: saved_agent(folder / "agents" / name)),
        ("records", ["benchmark"], lambda name: saved_records(folder / name)),
    ]:
        earlier = {pin[1] for pin in recorded(subject)}
        write(subject, {name: make(name) for name in names if name not in earlier})


if __name__ == "__main__":
    record(Path(sys.argv[1]))
