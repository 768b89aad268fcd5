"""A trained agent: a policy that can be saved as weights and JSON."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self, cast

import numpy as np
from pydantic import Field

from cbm_gym import InputError, Instance
from cbm_gym.process.states import checked_observations
from cbm_gym.runtime.arrays import Array, Integers
from cbm_gym.runtime.atomic import StrPath, atomic_file, refuse_existing
from cbm_training.agents import GRAPH_AGENTS
from cbm_training.graph.compiled import CompiledPolicy
from cbm_training.graph.weights import Shape
from cbm_training.runs.plan import Plan
from cbm_training.runtime.documents import Document
from cbm_training.runtime.extras import require_extra

if TYPE_CHECKING:
    from torch import nn

MANIFEST = "agent.json"


class Manifest(Document):
    """Where an agent comes from."""

    command: str
    plan: Plan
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


@dataclass(frozen=True, eq=False, repr=False)
class Agent:
    """A deterministic policy for `instance`. `manifest` says how it was trained."""

    network: "nn.Module"
    instance: Instance
    manifest: Manifest
    _repeatable = True

    def __call__(self, observations: Array, masks: Array) -> Integers:
        """The preferred allowed actions: [N] for masks [N, A], or a team's [N, k] for [N, k, A]."""
        observations = checked_observations(observations, self.instance.observation_shape)
        masks = np.asarray(masks)
        expected = (len(observations), *self.instance.action_shape, self.instance.num_actions)
        if masks.shape != expected:
            raise InputError(
                f"masks: must have the shape {list(expected)}, not {list(masks.shape)}"
            )
        return self._act(observations, masks)

    def save(self, folder: StrPath, *, overwrite: bool = False) -> None:
        """Write `agent.json` and a safetensors file into `folder`."""
        folder = Path(folder)
        refuse_existing(folder / MANIFEST, overwrite)
        weights, digest = weights_and_checksum(self._weights())  # they may have been changed since
        manifest = self.manifest.model_copy(update={"weights_sha256": digest})
        with atomic_file(folder / manifest.weights_file, overwrite=True) as file:
            file.write(weights)
        manifest.write(folder / MANIFEST)
        for earlier in folder.glob(f"weights-{'[0-9a-f]' * 12}.safetensors"):
            if earlier.name != manifest.weights_file:
                earlier.unlink()

    def __repr__(self) -> str:
        return f"<Agent from `{self.manifest.command}`>"

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its own `_policy`, which must not share a memory with this one's."""
        return {name: value for name, value in vars(self).items() if name != "_policy"}

    def _weights(self) -> dict[str, Array]:
        from cbm_training.agents.tensors import arrays_of

        return arrays_of(self.network)

    def _act(self, observations: Integers, masks: Array) -> Integers:
        from cbm_training.agents.tensors import preferred_actions

        return preferred_actions(self.network, observations, masks)


class AgentWithMemory(Agent):
    """An agent for hidden conditions. It takes it that its actions are played."""

    def reset(self, count: int) -> None:
        """Begin `count` episodes."""
        self._policy.reset(count)

    @cached_property
    def _policy(self) -> Any:
        return cast(Any, self.network).remembering()

    def _act(self, observations: Integers, masks: Array) -> Integers:
        return self._policy(observations, masks)


class GraphAgent(Agent):
    """An agent whose graph network acts as a kernel. Only asking for `network` imports torch."""

    _arrays: dict[str, Array]

    @classmethod
    def of(cls, weights: dict[str, Array], instance: Instance, manifest: Manifest) -> Self:
        """From weights that fit the manifest's settings."""
        agent = cls.__new__(cls)
        vars(agent).update(_arrays=weights, instance=instance, manifest=manifest)
        return agent

    @cached_property
    def network(self) -> "nn.Module":
        require_extra("train", "an agent's network")
        from cbm_training.graph.network import network_with

        return network_with(self._arrays, self.instance, Shape(**self.manifest.plan.settings))

    def _weights(self) -> dict[str, Array]:
        return super()._weights() if "network" in vars(self) else self._arrays

    @cached_property
    def _policy(self) -> CompiledPolicy:
        return CompiledPolicy(self.instance, Shape(**self.manifest.plan.settings).extended)

    def _act(self, observations: Integers, masks: Array) -> Integers:
        return self._policy.act(self._weights(), observations, masks)


def agent_of(network: "nn.Module", instance: Instance, manifest: Manifest) -> Agent:
    """A network as the kind of agent that suits it."""
    if manifest.plan.agent in GRAPH_AGENTS:
        return GraphAgent(network, instance, manifest)
    return (AgentWithMemory if hasattr(network, "remembering") else Agent)(
        network, instance, manifest
    )


def weights_and_checksum(weights: Mapping[str, Array]) -> tuple[bytes, str]:
    """The content of a safetensors file, and its SHA-256."""
    from safetensors.numpy import save

    content = save({name: np.ascontiguousarray(own) for name, own in weights.items()})
    return content, hashlib.sha256(content).hexdigest()
