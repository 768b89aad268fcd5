"""A Stable-Baselines3 model as a policy, unless it shows signs of another interface than ours.

Nothing here imports that library.
"""

import inspect
import re
import sys
from contextlib import suppress
from typing import Any, NoReturn

import gymnasium
import numpy as np
from gymnasium import spaces

import cbm_gym
from cbm_gym import InputError, Instance
from cbm_gym.encodings import standard_policy
from cbm_gym.encodings.actions import ActionEncoding, AssetChoice, AssetChoices, Origin
from cbm_gym.encodings.observations import OBSERVATIONS, observation_encoding
from cbm_gym.env_base import EnvBase
from cbm_gym.model.instance import graph_fingerprint
from cbm_gym.process.actions import TRAVEL
from cbm_solvers.runtime.threads import spans
from cbm_solvers.scoring.policies import Policy, warn
from cbm_solvers.scoring.stacks import layers

_ADVICE = "score it through its environment, with score(as_trained(model, env), instance)"
_INPUTS_PER_BATCH = 2**22  # a model spreads an index over as many inputs as there are states

_PASSING_METHODS = ("reset", "step", "step_async", "step_wait", "action_masks", "env_method")
# Classes whose versions of those methods leave observations, actions and masks as they are.
_HARMLESS = {
    *("object", "Env", "Wrapper", "RewardWrapper", "TimeLimit", "OrderEnforcing", "Autoreset"),
    *("PassiveEnvChecker", "RecordEpisodeStatistics", "NormalizeReward", "RenderCollection"),
    *("RecordVideo", "HumanRendering", "Monitor", "MaintenanceEnv", "MaintenanceVectorEnv"),
    *("VectorEnv", "VecEnv", "VecEnvWrapper", "DummyVecEnv", "SubprocVecEnv", "MaintenanceVecEnv"),
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecNormalize", "CentredRewards"),
}
_SAME_NUMBERS = ("FlattenObservation", "DtypeObservation")  # the observation space tells the rest
_REWARD_ONLY = ("TransformReward", "ClipReward")


def is_model(policy: Any) -> bool:
    """Whether this is a Stable-Baselines3 model, or the network of one."""
    models = sys.modules.get("stable_baselines3.common.base_class")
    networks = sys.modules.get("stable_baselines3.common.policies")
    return bool(
        models and networks and isinstance(policy, models.BaseAlgorithm | networks.BasePolicy)
    )


def takes_masks(model: Any) -> bool:
    """Whether the model's `predict` does."""
    return "action_masks" in inspect.signature(model.predict).parameters


def policy_of_model(model: Any, instance: Instance) -> Policy:
    """The model's most likely actions, with masks if it takes them, in the encodings it uses."""
    if hasattr(getattr(model, "policy", model), "lstm_actor"):
        _refuse("has a memory")
    env, masked = getattr(model, "env", None), takes_masks(model)
    wrappers = _changing_wrappers(env)
    for name in (name for name, certain in wrappers.items() if certain):
        _refuse(f"plays through {name}, which changes its observations or actions")
    action_space = (env or model).action_space
    actions = "assets" if isinstance(action_space, AssetChoice | AssetChoices) else "moves"
    observation = _observation_name(model.observation_space, instance)
    if not observation or _counts(action_space) != _counts(ActionEncoding(actions, instance).space):
        _refuse(
            f"does not fit {instance}: it observes {model.observation_space} and acts in "
            f"{action_space}. If that is the work of wrappers"
        )
    if not _looks_encoded(getattr(model, "_last_obs", None), observation, instance):
        _refuse(f"last saw an observation that is not our {observation!r}, as after normalising")
    for name in list(wrappers)[:1]:
        _warn(f"plays through {name}, which can change its cost and is left out; {_ADVICE}")
    if _was_normalised(model, env):
        _warn(f"may have been trained on observations from VecNormalize. If so, {_ADVICE}")
    _warn_of_another_graph(model, action_space, instance)
    rows = max(1, _INPUTS_PER_BATCH // spaces.flatdim(model.observation_space))

    def predict(observations: Any, masks: Any) -> Any:
        # Kept answers would lie between the large inputs, whose memory could then not be reused.
        chosen, masks = np.empty(masks.shape[:-1], np.int64), masks.reshape(len(masks), -1)
        for start, stop in spans(len(observations), rows):
            masking = {"action_masks": masks[start:stop]} if masked else {}
            seen = observations[start:stop]
            chosen[start:stop] = model.predict(seen, deterministic=True, **masking)[0]
        return chosen

    return standard_policy(predict, instance, observation=observation, actions=actions)


def warn_of_another_env(model: Any, env: Any, instance: Instance) -> None:
    """Say so if `env` seems not to be what the model was trained in."""
    given, trained = _changing_wrappers(env), _changing_wrappers(getattr(model, "env", None))
    if missing := [name for name in trained if name not in given]:
        _warn(f"was trained through {missing[0]}, which the environment given with it lacks")
    elif not any(given.values()) and _was_normalised(model, env):
        _warn("may have been trained on normalised observations, which this environment lacks")
    _warn_of_another_graph(model, None, instance)


def _counts(space: Any) -> Any:
    return np.asarray(getattr(space, "nvec", getattr(space, "n", 0))).tolist()


def _refuse(cause: str) -> NoReturn:
    raise InputError(f"policy: the model {cause}{',' if '. ' in cause else ';'} {_ADVICE}")


def _warn(doubt: str) -> None:
    warn(f"policy: the model {doubt}")


def _changing_wrappers(env: Any) -> dict[str, bool]:
    """The wrappers that may change what a model sees or does, and whether each surely does."""
    if env is None:
        return {}
    stack = layers(env)
    bottom, names = stack[-1], []
    if not isinstance(bottom, EnvBase) and hasattr(bottom, "remotes"):  # in other processes
        names = re.findall(r"<(\w+)(?=<)", "".join(bottom.env_method("__str__")))
    for copy in vars(bottom).get("envs", ()):
        stack += layers(copy)
    harmless = (*_HARMLESS, *_SAME_NUMBERS, *_REWARD_ONLY)
    found = {name: False for name in names if name not in harmless}
    for layer in (layer for layer in stack if type(layer).__name__ not in _SAME_NUMBERS):
        changing = isinstance(layer, gymnasium.ObservationWrapper | gymnasium.ActionWrapper)
        certain = changing or bool(vars(layer).get("norm_obs"))
        owners = {c.__name__ for c in type(layer).__mro__ if vars(c).keys() & _PASSING_METHODS}
        if certain or "action_masks" in vars(layer) or owners - _HARMLESS:
            found[type(layer).__name__] = certain
    return found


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
            built_for = cbm_gym.load(built_for)
            origins.append(Origin(built_for.name, graph_fingerprint(built_for), "moves"))
    if others := [
        found for found in origins if found and found.graph != graph_fingerprint(instance)
    ]:
        name = repr(others[0].instance) if others[0].instance else "another instance"
        _warn(f"was made for {name}, whose graph or assets differ from those of {instance}")
