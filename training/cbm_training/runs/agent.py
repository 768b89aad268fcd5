"""A trained agent, and its folder of weights and JSON: a user's, or one that ships with cbm-gym."""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

import cbm_gym
from cbm_gym import InputError, Instance, InstanceLike
from cbm_gym.model.instance import graph_fingerprint
from cbm_gym.process.states import checked_observations
from cbm_gym.runtime.arrays import Array, Integers
from cbm_gym.runtime.atomic import StrPath, atomic_file, refuse_existing
from cbm_training.agents import algorithm
from cbm_training.graph.compiled import CompiledPolicy
from cbm_training.graph.weights import Shape
from cbm_training.runs.run import Run
from cbm_training.runtime.documents import Document, read_bytes, validated
from cbm_training.runtime.installation import require_extra

if TYPE_CHECKING:
    from torch import nn

MANIFEST = "agent.json"
SHIPPED = ("pretrained", "generalist")
PRETRAINED = Path(__file__).parents[1] / "pretrained"


class Manifest(Document):
    """Where an agent comes from."""

    command: str
    plan: Run
    instance: str
    layout: str
    steps: int
    seconds: float
    versions: dict[str, str]
    weights_sha256: Annotated[str, Field(pattern="^[0-9a-f]*$")] = ""  # empty in old records

    @property
    def weights_file(self) -> str:
        """Named after its content, so that replacing an agent never leaves half of each."""
        return f"weights-{self.weights_sha256[:12]}.safetensors"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Agent:
    """A deterministic policy for `instance`. `manifest` says how it was trained.

    A graph agent is made from its weights as arrays. It acts as a kernel, and imports torch only if
    asked for its `network`. An agent with a memory has a method `reset(count)`, which begins
    `count` episodes, and takes it that its actions are played.
    """

    network: "nn.Module"
    instance: Instance
    manifest: Manifest
    _arrays = None  # a graph agent's weights
    _repeatable = True

    def __init__(self, network: Any, instance: Instance, manifest: Manifest) -> None:
        held_as = "_arrays" if isinstance(network, dict) else "network"
        vars(self).update({held_as: network}, instance=instance, manifest=manifest)

    @cached_property  # type: ignore[no-redef]
    def network(self) -> "nn.Module":
        """The torch module. The agent follows changes to its weights."""
        require_extra("train", "an agent's network")
        from cbm_training.graph.network import network_with

        return network_with(self._weights(), self.instance, Shape(**self.manifest.plan.settings))

    @property
    def reset(self) -> Callable[[int], None]:
        """The method that begins episodes. An agent without a memory has no such attribute."""
        return self._policy.reset

    def __call__(self, observations: Array, masks: Array) -> Integers:
        """The preferred allowed actions: [N] for masks [N, A], or a team's [N, k] for [N, k, A]."""
        observations = checked_observations(observations, self.instance.observation_shape)
        masks = np.asarray(masks)
        expected = [len(observations), *self.instance.action_shape, self.instance.num_actions]
        if list(masks.shape) != expected:
            raise InputError(f"masks: must have the shape {expected}, not {list(masks.shape)}")
        return self._policy(observations, masks)

    def save(self, folder: StrPath, *, overwrite: bool = False) -> None:
        """Write `agent.json` and a safetensors file into `folder`."""
        folder = Path(folder)
        refuse_existing(folder / MANIFEST, overwrite)
        content, digest = weights_and_checksum(self._weights())  # they may have been changed since
        manifest = self.manifest.model_copy(update={"weights_sha256": digest})
        with atomic_file(folder / manifest.weights_file, overwrite=True) as file:
            file.write(content)
        manifest.write(folder / MANIFEST)
        for earlier in folder.glob(f"weights-{'[0-9a-f]' * 12}.safetensors"):
            if earlier.name != manifest.weights_file:
                earlier.unlink()

    def __repr__(self) -> str:
        return f"<Agent from `{self.manifest.command}`>"

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes a new `_policy`, which must not share a memory with this one's."""
        return {name: value for name, value in vars(self).items() if name != "_policy"}

    def _weights(self) -> dict[str, Array]:
        if self._arrays is not None and "network" not in vars(self):
            return self._arrays
        from cbm_training.agents.networks import arrays_of

        return arrays_of(self.network)

    @cached_property
    def _policy(self) -> Any:
        if self._arrays is not None:
            return CompiledPolicy(self.instance, self._weights)
        from cbm_training.agents.networks import preferred_actions

        if as_policy := getattr(self.network, "as_policy", None):
            return as_policy()
        return partial(preferred_actions, self.network)


def weights_and_checksum(weights: Mapping[str, Array]) -> tuple[bytes, str]:
    """The content of a safetensors file, and its SHA-256."""
    from safetensors.numpy import save

    content = save({name: np.ascontiguousarray(array) for name, array in weights.items()})
    return content, hashlib.sha256(content).hexdigest()


def load(source: StrPath, instance: InstanceLike) -> Agent:
    """The agent saved in the folder `source`, "pretrained" or "generalist", for `instance`.

    Raises `InputError` if the agent does not fit the instance. No code from the folder is run.
    The graph agents, which all that ship are, need no torch.
    """
    instance = cbm_gym.load(instance)
    folder = shipped_folder(str(source), instance) if is_shipped(source) else Path(source)
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder}: holds no saved agent ({MANIFEST} is missing); "
            "if its training was interrupted, run the same command again"
        )
    manifest = Manifest.read(folder / MANIFEST)
    path, kind = folder / manifest.weights_file, algorithm(manifest.plan.agent)
    weights = _read_weights(path, manifest.weights_sha256)
    misfit = InputError(f"{path}: does not hold the network that {MANIFEST} describes")
    kind.check(instance)
    if kind.is_graph:
        shape = validated(Shape, manifest.plan.settings, folder / MANIFEST)
        shape.check(instance, f"{folder}: this agent")
        if {name: array.shape for name, array in weights.items()} != shape.sizes():
            raise misfit
        return Agent(weights, instance, manifest)

    fits_any = manifest.plan.settings.get("observation") == "egocentric"
    if not fits_any and manifest.layout != graph_fingerprint(instance):
        raise InputError(
            f"{folder}: does not fit {instance}: this {kind.name} agent was trained on "
            f"{manifest.instance!r}, which has another graph or other assets or conditions, "
            "or another count of resources, longest repair or signals"
        )
    settings = kind.settings(manifest.plan.settings, folder / MANIFEST)  # or says to install torch
    from cbm_training.agents.networks import load_arrays

    try:
        network = load_arrays(kind.learner.untrained(instance, settings), weights)
    except RuntimeError:
        raise misfit from None
    return Agent(network, instance, manifest)


def is_shipped(source: StrPath) -> bool:
    """Whether a source names an agent of the package. A user's agent keeps the newer name."""
    if source == "generalist" and Path(source, MANIFEST).is_file():
        warnings.warn(
            "generalist: is taken to be the folder of that name; rename the folder to get the "
            "agent that ships with cbm-gym",
            stacklevel=3,
        )
        return False
    return source in SHIPPED


def shipped_folder(name: str, instance: Instance) -> Path:
    """Where one of `SHIPPED` lies for an instance."""
    if name == "generalist":
        algorithm("policy-iteration").check(instance, name)
        return PRETRAINED / name
    shipped = [built_in for built_in in cbm_gym.BUILT_IN if (PRETRAINED / built_in).is_dir()]
    for built_in in shipped:
        if cbm_gym.load(built_in).fingerprint == instance.fingerprint:
            return PRETRAINED / built_in
    raise InputError(
        f"pretrained: no agent ships for {instance}; generalist fits any of the article's model. "
        f"There is one for each of these built-in instances, unchanged: {', '.join(shipped)}"
    )


def _read_weights(path: Path, digest: str) -> dict[str, Array]:
    """None at all if the file is not one of weights."""
    from safetensors import SafetensorError, numpy

    content = read_bytes(path)
    if hashlib.sha256(content).hexdigest() != digest:
        raise InputError(f"{path}: is truncated or damaged: its checksum is not that in {MANIFEST}")
    try:
        return numpy.load(content)
    except (SafetensorError, KeyError):  # a KeyError names a type that NumPy lacks
        return {}
