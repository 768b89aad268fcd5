"""Loading a saved agent: a user's own, or one that ships with the package."""

import hashlib
import warnings
from pathlib import Path

import cbm_gym
from cbm_gym import InputError, Instance
from cbm_gym.instances.catalog import InstanceLike
from cbm_gym.model.instance import graph_fingerprint
from cbm_gym.runtime.arrays import Array
from cbm_gym.runtime.atomic import StrPath
from cbm_training.agents import GRAPH_AGENTS, algorithm, check_variants
from cbm_training.graph.weights import Shape
from cbm_training.runs.trained import MANIFEST, Agent, GraphAgent, Manifest, agent_of
from cbm_training.runtime.documents import validated

SHIPPED = ("pretrained", "generalist")
PRETRAINED = Path(__file__).parents[1] / "pretrained"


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
    path = folder / manifest.weights_file
    misfit = InputError(f"{path}: does not hold the network that {MANIFEST} describes")
    weights = _read_weights(path, manifest.weights_sha256)
    if manifest.plan.agent in GRAPH_AGENTS:
        check_variants(manifest.plan.agent, instance)
        shape = validated(Shape, manifest.plan.settings, folder / MANIFEST)
        shape.check(instance, f"{folder}: this agent")
        if {name: own.shape for name, own in weights.items()} != shape.sizes():
            raise misfit
        return GraphAgent.of(weights, instance, manifest)
    try:
        return _stock_agent(weights, folder, manifest, instance)
    except RuntimeError:
        raise misfit from None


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
        check_variants("policy-iteration", instance, name)
        return PRETRAINED / name
    shipped = [own for own in cbm_gym.BUILT_IN if (PRETRAINED / own).is_dir()]
    for own in shipped:
        if cbm_gym.load(own).fingerprint == instance.fingerprint:
            return PRETRAINED / own
    raise InputError(
        f"pretrained: no agent ships for {instance}; generalist fits any of the article's model. "
        f"There is one for each of these built-in instances, unchanged: {', '.join(shipped)}"
    )


def _read_weights(path: Path, digest: str) -> dict[str, Array]:
    """None at all if the file is not one of weights."""
    from safetensors import SafetensorError, numpy

    if not path.is_file():
        raise InputError(f"{path}: no such file")
    content = path.read_bytes()
    if hashlib.sha256(content).hexdigest() != digest:
        raise InputError(f"{path}: is truncated or damaged: its checksum is not that in {MANIFEST}")
    try:
        return numpy.load(content)
    except (SafetensorError, KeyError):  # a KeyError names a type that NumPy lacks
        return {}


def _stock_agent(
    weights: dict[str, Array], folder: Path, manifest: Manifest, instance: Instance
) -> Agent:
    kind = algorithm(manifest.plan.agent)
    from cbm_training.agents.tensors import (
        load_arrays,  # the algorithm has shown that torch is there
    )

    check_variants(manifest.plan.agent, instance)
    if manifest.layout != graph_fingerprint(instance):
        raise InputError(
            f"{folder}: does not fit {instance}: this {manifest.plan.agent} agent was trained on "
            f"{manifest.instance!r}, which has another graph or other assets or conditions, "
            "or another count of resources, longest repair or signals"
        )
    network = kind.network(instance, kind.settings(manifest.plan.settings, folder / MANIFEST))
    return agent_of(load_arrays(network, weights), instance, manifest)
