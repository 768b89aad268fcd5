"""A trained agent: a policy that can be saved as weights and JSON, and loaded again."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field

import cbm_gym
from cbm_gym import InputError, Instance
from cbm_gym.instances.catalog import InstanceLike
from cbm_gym.model.instance import graph_fingerprint
from cbm_gym.process.states import checked_observations
from cbm_gym.runtime.arrays import Array, Integers
from cbm_gym.runtime.atomic import StrPath, atomic_file, refuse_existing
from cbm_training.agents import algorithm, check_variants
from cbm_training.runs.plan import Plan
from cbm_training.runtime.documents import Document

if TYPE_CHECKING:
    from torch import nn

MANIFEST = "agent.json"
PRETRAINED = Path(__file__).parents[1] / "pretrained"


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
        from cbm_training.agents.tensors import preferred_actions

        observations = checked_observations(observations, self.instance.observation_shape)
        masks = np.asarray(masks)
        expected = (len(observations), *self.instance.action_shape, self.instance.num_actions)
        if masks.shape != expected:
            raise InputError(
                f"masks: must have the shape {list(expected)}, not {list(masks.shape)}"
            )
        return preferred_actions(self.network, observations, masks)

    def save(self, folder: StrPath, *, overwrite: bool = False) -> None:
        """Write `agent.json` and a safetensors file into `folder`."""
        folder = Path(folder)
        refuse_existing(folder / MANIFEST, overwrite)
        weights, digest = weights_and_checksum(self.network)  # it may have been changed since
        manifest = self.manifest.model_copy(update={"weights_sha256": digest})
        with atomic_file(folder / manifest.weights_file, overwrite=True) as file:
            file.write(weights)
        manifest.write(folder / MANIFEST)
        for earlier in folder.glob(f"weights-{'[0-9a-f]' * 12}.safetensors"):
            if earlier.name != manifest.weights_file:
                earlier.unlink()

    def __repr__(self) -> str:
        return f"<Agent from `{self.manifest.command}`>"


def weights_and_checksum(network: "nn.Module") -> tuple[bytes, str]:
    """The content of a network's safetensors file, and its SHA-256."""
    from cbm_training.agents.tensors import to_bytes

    weights = to_bytes(network.state_dict())
    return weights, hashlib.sha256(weights).hexdigest()


def load(source: StrPath, instance: InstanceLike) -> Agent:
    """The agent saved in the folder `source`, or the "pretrained" one, as a policy for `instance`.

    Raises `InputError` if the agent does not fit the instance. No code from the folder is run.
    """
    instance = cbm_gym.load(instance)
    folder = pretrained_folder(instance) if source == "pretrained" else Path(source)
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder}: holds no saved agent ({MANIFEST} is missing); "
            "if its training was interrupted, run the same command again"
        )
    manifest = Manifest.read(folder / MANIFEST)
    kind = algorithm(manifest.plan.agent)
    check_variants(manifest.plan.agent, instance)
    if not kind.transfers and manifest.layout != graph_fingerprint(instance):
        raise InputError(
            f"{folder}: does not fit {instance}: this {manifest.plan.agent} agent was trained on "
            f"{manifest.instance!r}, which has another graph or other assets or conditions, "
            "or another count of resources, longest repair or signals"
        )
    settings = kind.settings(manifest.plan.settings, folder / MANIFEST)
    network = kind.network(instance, settings)
    _load_weights(network, folder / manifest.weights_file, manifest.weights_sha256)
    return Agent(network.eval(), instance, manifest)


def _load_weights(network: "nn.Module", path: Path, digest: str) -> None:
    from safetensors import SafetensorError
    from safetensors.torch import load as from_bytes

    if not path.is_file():
        raise InputError(f"{path}: no such file")
    weights = path.read_bytes()
    if hashlib.sha256(weights).hexdigest() != digest:
        raise InputError(f"{path}: is truncated or damaged: its checksum is not that in {MANIFEST}")
    try:
        network.load_state_dict(from_bytes(weights))
    except (SafetensorError, RuntimeError):
        raise InputError(f"{path}: does not hold the network that {MANIFEST} describes") from None


def pretrained_folder(instance: Instance) -> Path:
    shipped = [name for name in cbm_gym.BUILT_IN if (PRETRAINED / name).is_dir()]
    for name in shipped:
        if cbm_gym.load(name).fingerprint == instance.fingerprint:
            return PRETRAINED / name
    raise InputError(
        f"pretrained: no agent ships for {instance}; there is one for each of these built-in "
        f"instances, unchanged: {', '.join(shipped) or 'none'}"
    )
