"""The agent `ppo`: sb3-contrib's MaskablePPO."""

from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from sb3_contrib import MaskablePPO
from torch import nn

from cbm_gym import Instance
from cbm_training.agents.learner import Algorithm, tuned_settings
from cbm_training.agents.perceptron import Perceptron
from cbm_training.agents.stable_baselines import (
    CentredRewards,
    ModelLearner,
    ModelSettings,
    Share,
    training_env,
)


class PPOSettings(ModelSettings):
    """Named as MaskablePPO names them."""

    n_steps: Annotated[int, Field(ge=2)]
    n_epochs: PositiveInt
    gae_lambda: Share
    clip_range: PositiveFloat
    ent_coef: NonNegativeFloat  # it stays: small advantages are only found late, by exploring
    vf_coef: PositiveFloat
    max_grad_norm: PositiveFloat


class StockSettings(PPOSettings):
    hidden: tuple[PositiveInt, ...]  # the widths of the layers


def ppo_model(
    kind: Any, policy: str, env: CentredRewards, settings: StockSettings, seed: int, **layers: Any
) -> Any:
    """One of sb3-contrib's kinds of PPO, with the instance's discount."""
    own = PPOSettings.model_fields.keys() - ModelSettings.model_fields.keys()
    layers |= {"net_arch": list(settings.hidden), "activation_fn": nn.ReLU}
    return kind(
        policy,
        env,
        gamma=env.get_attr("instance")[0].discount,
        policy_kwargs=layers | {"optimizer_kwargs": {"eps": 1e-5, "fused": True}},
        seed=seed,
        device="cpu",
        **settings.model_dump(include=own | {"batch_size"}),
    )


def perceptron_learner(
    instance: Instance, settings: StockSettings, seed: int, kind: type[Perceptron] = Perceptron
) -> ModelLearner:
    """MaskablePPO, on the observations that a kind of perceptron takes."""
    env = training_env(instance, settings, kind.observation)
    model = ppo_model(MaskablePPO, "MlpPolicy", env, settings, seed)
    layers = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    return ModelLearner(model, kind(instance, layers), settings, settings.n_steps)


ALGORITHM = Algorithm(
    StockSettings(**tuned_settings("ppo")), perceptron_learner, Perceptron.untrained
)
