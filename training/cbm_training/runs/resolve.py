"""From the text that names a policy to the policy."""

import os
import re
import sys
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

import cbm_gym
import cbm_solvers
from cbm_gym import Instance, InstanceLike
from cbm_gym.model import checks
from cbm_gym.model.errors import InputError, suggestion
from cbm_solvers.heuristics.baselines import is_baseline
from cbm_solvers.scoring.wrapped import parameters_of
from cbm_training.agents import AGENTS
from cbm_training.runs.agent import SHIPPED, is_shipped, load, shipped_folder

Kind = Literal["baseline", "shipped", "folder", "code"]

_MODULE_AND_NAME = re.compile(r"\w+(\.\w+)*:\w+")


def resolve_policy(specification: str, instance: InstanceLike, **offered: Any) -> Any:
    """The policy named by a baseline's or a shipped agent's name, a folder, or `module:name`.

    `module:name` is a policy, or else a function or class whose first parameter is called
    `instance` and which returns one. That is also given those of `offered` that it has a parameter
    for, and `seed` is 0 unless offered. Only saved stock agents make this import torch.
    """
    instance = cbm_gym.load(instance)
    kind = kind_of(specification)
    if kind == "baseline":
        return cbm_solvers.baseline(specification, instance)
    if kind != "code":
        return load(specification, instance)
    found = _import_object(specification)
    parameters = {item.name: item for item in parameters_of(found)}
    if list(parameters)[:1] != ["instance"]:
        return found
    takes_all = any(item.kind is item.VAR_KEYWORD for item in parameters.values())
    required = [name for name, item in parameters.items() if item.default is item.empty]
    arguments = {
        name: value
        for name, value in ({"seed": 0} | offered).items()
        if name in parameters or takes_all
        if value is not None or name in required
    }
    return found(instance, **arguments)


def resolve_start(specification: str | None, instance: Instance) -> Any:
    """The policy that the setting `start` names, if any.

    "generalist" is a default there, so no folder of that name may change what it means.
    """
    with checks.within("settings: start", InputError):
        if specification == "generalist":
            specification = str(shipped_folder(specification, instance))
        return resolve_policy(specification, instance) if specification else None


def kind_of(specification: str, *, also: tuple[str, ...] = ()) -> Kind:
    """What a specification names. Our own names come first: a folder of that name is `./name`.

    `also` are other names that the caller takes, to be listed if the specification is unknown.
    """
    if is_baseline(specification):
        return "baseline"
    if is_shipped(specification):
        return "shipped"
    if specification and Path(specification).is_dir():
        return "folder"
    if _MODULE_AND_NAME.fullmatch(specification):
        return "code"
    if specification in AGENTS:
        raise InputError(
            f"policy: {specification!r} has to be trained first: run cbm train, and give its folder"
        )
    names = (*also, *cbm_solvers.BASELINES, *SHIPPED)
    raise InputError(
        f"policy: {specification!r} is not one of {', '.join(names)}, nor an agent's folder, "
        f"nor module:name{suggestion(specification, (*names, *AGENTS))}"
    )


def _import_object(specification: str) -> Any:
    """What `module:name` names. Modules in the current folder are found too."""
    module_name, name = specification.split(":")
    search_current_folder()
    try:
        module = import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(f"policy: {specification}: cannot be imported: {error}") from error
    if not hasattr(module, name):
        raise InputError(
            f"policy: {specification}: the module has no {name!r}{suggestion(name, dir(module))}"
        )
    return getattr(module, name)


def search_current_folder() -> None:
    """Let imports look in the current folder, as `python -m` does and an installed command not."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def best_at_hand(instance: Instance) -> str:
    """The name "pretrained" if an agent ships for the instance, else "index"."""
    try:
        shipped_folder("pretrained", instance)
    except InputError:
        return "index"
    return "pretrained"
