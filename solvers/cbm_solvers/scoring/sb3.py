"""A Stable-Baselines3 model as a policy, unless it shows signs of another interface than ours.

Nothing here imports that library.
"""

import inspect
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

import numpy as np
from gymnasium import spaces

from cbm_gym import InputError, Instance, load
from cbm_gym.encodings import standard_policy
from cbm_gym.encodings.actions import AssetChoice, AssetChoices, Origin, action_encoding
from cbm_gym.encodings.egocentric import may_be_egocentric
from cbm_gym.encodings.observations import OBSERVATIONS, observation_encoding
from cbm_gym.model.instance import graph_fingerprint
from cbm_gym.process.actions import TRAVEL
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_solvers.scoring.loans import ON_DRAWS, layers, wrappers
from cbm_solvers.scoring.policies import Policy, warn
from cbm_solvers.scoring.stacks import stack_of
from cbm_solvers.scoring.trials import play_trial

_ADVICE = "score it through its environment, with score(as_trained(model, env), instance)"
_INPUTS_PER_BATCH = 2**22  # a model spreads an index over as many inputs as there are states

_HARMLESS = {"RandomEnv", "RandomVectorEnv", "RandomVecEnv", "DummyVecEnv", "Monitor", "VecMonitor"}
_HARMLESS |= {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"}
_VIEW = {"observation", "action_mask", "resource"}  # what an agent of `parallel_env` observes


def is_model(policy: Any) -> bool:
    """Whether this is a Stable-Baselines3 model, or the network of one."""
    library = sys.modules.get("stable_baselines3.common.base_class")
    return bool(library and isinstance(policy, library.BaseAlgorithm | library.BasePolicy))


def takes_masks(model: Any) -> bool:
    """Whether the model's `predict` does."""
    return "action_masks" in inspect.signature(model.predict).parameters


def policy_of_model(model: Any, instance: Instance) -> Policy:
    """The model's most likely actions, with masks if it takes them, in the encodings it uses.

    One that observes what an agent of `parallel_env` does is shared by the team.
    """
    if hasattr(getattr(model, "policy", model), "lstm_actor"):
        _refuse("has a memory")
    env, masked = getattr(model, "env", None), takes_masks(model)
    space, last = model.observation_space, getattr(model, "_last_obs", None)
    if shared := isinstance(space, spaces.Dict) and space.keys() == _VIEW:
        space, last = space["observation"], last and last["observation"]
    action_space = (env or model).action_space
    observation = _observation_name(space, instance)
    fitting = _action_names(model, action_space, observation, instance, shared)
    if not (observation and fitting):
        its = f"it observes {model.observation_space} and acts in {action_space}"
        _refuse(f"does not fit {instance}: {its}", "if that is the work of wrappers, ")
    if not (env and isinstance(layers(env)[-1], ON_DRAWS)):
        _check_wrappers(env, masked, is_team=bool(shared and env))
    elif names := [type(layer).__name__ for layer in layers(env) if _may_matter(layer)]:
        _refuse(
            f"plays draws through {names[0]}", "put the same wrappers around the instance, and "
        )
    if not _looks_encoded(last, observation, instance):
        _refuse(f"last saw an observation that is not our {observation!r}, as after normalising")
    if _was_normalised(model, env):
        _warn(f"may have been trained on observations from VecNormalize. If so, {_ADVICE}")
    if len(fitting) > 1:
        advice = "if that is wrong, use team_policy(..., actions='assets')" if shared else _ADVICE
        _warn(f"fits both actions='moves' and 'assets', and is taken for 'moves'; {advice}")
    _warn_of_another_graph(model, action_space, instance)
    rows = max(1, _INPUTS_PER_BATCH // spaces.flatdim(model.observation_space))

    def predict(seen: Any, masks: Any = None) -> Any:
        masks = seen["action_mask"] if shared else masks
        # Kept answers would lie between the large inputs, whose memory could then not be reused.
        chosen, masks = np.empty(masks.shape[:-1], np.int64), masks.reshape(len(masks), -1)
        for part in (slice(start, start + rows) for start in range(0, len(masks), rows)):
            batch = {key: seen[key][part] for key in seen} if shared else seen[part]
            masking = {"action_masks": masks[part]} if masked else {}
            chosen[part] = model.predict(batch, deterministic=True, **masking)[0]
        return chosen

    adapt = import_module("cbm_gym.multi_agent").team_policy if shared else standard_policy
    return adapt(predict, instance, observation=observation, actions=fitting[0])


def _check_wrappers(env: Any, masked: bool, is_team: bool) -> None:
    """Refuse to leave out wrappers that are sure to matter, and warn of those that may.

    A library's wrapper acts alike in all states. The user's may wait for one that no trial meets.
    A team's cannot be played.
    """
    found, changes = (dict(wrappers(env)), set()) if is_team else _effects(env, masked)
    users = [name for name in found if found[name]]
    if "observations" in changes or ("actions" in changes and not users):
        _refuse(f"plays through {', '.join(found)}, which change its {', '.join(sorted(changes))}")
    if changes or users:
        names = ", ".join(users or found)
        _warn(f"plays through {names}, which can change its cost and is left out; {_ADVICE}")


def _may_matter(layer: Any) -> bool:
    """Wrappers around random draws cannot be tried, so only those that we know are left out."""
    return bool(vars(layer).get("norm_obs", type(layer).__name__ not in _HARMLESS))


def warn_of_another_env(model: Any, env: Any, instance: Instance) -> None:
    """Say so if `env` seems not to be what the model was trained in."""
    trained_in, masked = getattr(model, "env", None), takes_masks(model)
    given, changes = _effects(env, masked)
    trained, trained_changes = _effects(None if trained_in is env else trained_in, masked)
    missing = [name for name in trained if name not in given]
    if missing and (trained_changes - changes or any(map(trained.get, missing))):
        _warn(f"was trained through {', '.join(missing)}, which the given environment lacks")
    elif "observations" not in changes and _was_normalised(model, env):
        _warn("may have been trained on normalised observations, which this environment lacks")
    _warn_of_another_graph(model, None, instance)


def _action_names(model: Any, space: Any, seen: Any, instance: Instance, shared: bool) -> list[str]:
    """The encodings that fit this space of actions. Ours say which they are; a copy may not."""
    origin, names = Origin.of(space), ["moves", "assets"]
    if seen == "egocentric":
        names = [seen]
    elif isinstance(space, AssetChoice | AssetChoices):
        names = ["assets"]
    elif origin or "instance" in (getattr(model, "policy_kwargs", None) or {}):  # a graph network
        names = [origin.actions if origin else "moves"]
    counts = np.tile(_counts(space), instance.num_resources) if shared else _counts(space)
    return [name for name in names if np.array_equal(counts, _counts_of(name, instance))]


def _counts(space: Any) -> Any:
    return np.ravel(getattr(space, "nvec", getattr(space, "n", 0)))


def _counts_of(actions: str, instance: Instance) -> Any:
    return _counts(action_encoding(actions, actions, instance).space)


def _refuse(cause: str, condition: str = "") -> NoReturn:
    raise InputError(f"policy: the model {cause}; {condition}{_ADVICE}")


def _warn(doubt: str) -> None:
    warn(f"policy: the model {doubt}")


def _effects(env: Any, masked: bool) -> tuple[dict[str, bool], set[str]]:
    """The `wrappers`, and what they change: random actions are played with them, and without."""
    if env is None:
        return {}, set()
    generator, (seen, chosen) = np.random.default_rng(0), spaces_of(env)

    def at_random(*_: Any) -> Any:
        masks = stack.masks().reshape(stack.copies, *instance.action_shape, -1)
        actions = np.where(masks if masked else True, generator.random(masks.shape), 0).argmax(-1)
        return actions[0] if stack.single else actions

    try:
        with (stack := stack_of(env)).borrowed() as found:
            instance, actions = (stack.ask("of_bases", name)[0] for name in ("instance", "actions"))
            if not np.array_equal(_counts(chosen), _counts_of(actions, instance)):
                return found, {"actions", "observations"}  # for all that can be known
            wrapped = play_trial(stack, instance, at_random, quick=True)
    except Exception:  # it is closed, or is not ours
        return {type(env).__name__: True}, set()
    observation = actions if actions == "egocentric" else _observation_name(seen, instance)
    encodings = {"observation": observation or "state", "actions": actions}
    bare = stack_of(MaintenanceVectorEnv(instance, num_envs=stack.copies, **encodings))
    with bare.borrowed():
        answers = list(np.reshape(wrapped.answers, wrapped.actions.shape))
        plain = play_trial(bare, instance, answers, quick=True)
    differ = (wrapped.actions != plain.actions).reshape(len(answers), -1).any(axis=1)
    alike = slice(1 + differ.argmax() if differ.any() else None)  # then the two part
    shown, plainly = (trial.seen[alike].astype(np.float32) for trial in (wrapped, plain))
    same = {
        "actions": not differ.any(),
        "masks": np.array_equal(wrapped.masks[alike], plain.masks[alike]),
        "observations": np.array_equal(shown, plainly),
    }
    return found, {name for name in same if not same[name]}


def spaces_of(env: Any) -> tuple[Any, Any]:
    """One copy's observations and actions."""
    seen = getattr(env, "single_observation_space", env.observation_space)
    return seen, getattr(env, "single_action_space", env.action_space)


def _was_normalised(model: Any, env: Any) -> bool:
    """Whether a model has kept a trace of normalised observations that `env` does not explain."""
    space, seen = model.observation_space, getattr(model, "_last_obs", None)
    if not isinstance(space, spaces.Box):
        return False
    if seen is not None:
        return bool(((seen < space.low) | (seen > space.high)).any())
    # Setting an environment clears that. An on-policy model keeps these behind VecNormalize only.
    kept = getattr(model, "_last_original_obs", None) is not None and hasattr(model, "gae_lambda")
    return kept and not (env and any("norm_obs" in vars(layer) for layer in layers(env)))


def _observation_name(space: spaces.Space[Any], instance: Instance) -> str | None:
    """Our observation that has this space."""
    fitting: dict[type, str] = {}  # by encoding: without signals, "belief" is "one_hot"
    for name in OBSERVATIONS:
        with suppress(InputError):  # too many states for an index
            if _bounds((encoding := observation_encoding(name, instance)).space) == _bounds(space):
                fitting.setdefault(type(encoding), name)
    if len(fitting) > 1:
        _refuse("may see 'one_hot' or 'belief', which look alike where signals only rename")
    return next(iter(fitting.values()), None)


def _bounds(space: spaces.Space[Any]) -> Any:
    """What tells spaces apart. A box may have any type."""
    return (space.low.tolist(), space.high.tolist()) if isinstance(space, spaces.Box) else space


def _looks_encoded(seen: Any, observation: str, instance: Instance) -> bool:
    """Whether the observations that a model has kept, even in its file, can be our own."""
    if seen is None or observation in ("state", "index"):
        return True
    if observation == "egocentric":
        return may_be_egocentric(seen)
    if observation == "belief":
        return bool((seen >= 0).all() and np.allclose(seen.sum(1), len(instance.shape), rtol=1e-4))
    if observation == "one_hot":
        return bool(np.isin(seen, (0, 1)).all() and (seen.sum(1) == len(instance.shape)).all())
    features = seen.reshape(len(seen), len(instance.assets), -1)
    wear, failed, distance, there = (features[..., k] for k in (0, 1, 5, 6))
    moves = features[..., 7:][..., : instance.num_actions - TRAVEL]
    in_range = (features[..., :7] >= 0).all() and np.isin(moves, (-1, 0, 1)).all()
    return bool(in_range and (failed == (wear == 1)).all() and (there == (distance == 0)).all())


def _warn_of_another_graph(model: Any, action_space: Any, instance: Instance) -> None:
    origins = [Origin.of(action_space), Origin.of(model.action_space)]
    if built_for := (getattr(model, "policy_kwargs", None) or {}).get("instance"):
        with suppress(InputError):
            built_for = load(built_for)
            origins.append(Origin(built_for.name, graph_fingerprint(built_for), "moves"))
    bound = [found for found in origins if found and found.actions != "egocentric"]
    if others := [found for found in bound if found.graph != graph_fingerprint(instance)]:
        name = repr(others[0].instance) if others[0].instance else "another instance"
        _warn(f"was made for {name}, whose graph or assets differ from those of {instance}")
