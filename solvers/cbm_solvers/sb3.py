"""A Stable-Baselines3 model as a policy. Nothing here imports that library."""

import inspect
from contextlib import suppress
from typing import Any

from cbm_gym import InputError, Instance
from cbm_gym.encodings import (
    OBSERVATIONS,
    AssetChoice,
    action_encoding,
    observation_encoding,
    standard_policy,
)


def policy_of_model(model: Any, instance: Instance) -> Any:
    """The model's most likely actions, with masks if it takes them, in the encodings it uses."""
    parameters = inspect.signature(model.predict).parameters
    if hasattr(getattr(model, "policy", model), "lstm_actor"):
        raise InputError("policy: wrap a recurrent model in a policy with a reset(count) method")
    if getattr(getattr(model, "get_vec_normalize_env", lambda: None)(), "norm_obs", False):
        raise InputError(
            "policy: the model's observations pass through VecNormalize; "
            "wrap it in a function that normalises them too"
        )

    def predict(observations: Any, masks: Any) -> Any:
        masking = {"action_masks": masks} if "action_masks" in parameters else {}
        return model.predict(observations, deterministic=True, **masking)[0]

    actions = "assets" if isinstance(model.action_space, AssetChoice) else "moves"
    if getattr(model.action_space, "n", None) == action_encoding(actions, instance).count:
        for observation in OBSERVATIONS:
            with suppress(InputError):  # too many states for an index
                if observation_encoding(observation, instance).space == model.observation_space:
                    return standard_policy(
                        predict, instance, observation=observation, actions=actions
                    )
    raise InputError(
        f"policy: the model does not fit {instance}: it observes {model.observation_space} "
        f"and acts in {model.action_space}"
    )
