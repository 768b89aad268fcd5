"""The agent `ppo`: sb3-contrib's MaskablePPO."""

from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from sb3_contrib import MaskablePPO
from torch import nn

from cbm_gym import Instance
from cbm_training.agents.learner import Algorithm
from cbm_training.agents.perceptron import Perceptron, untrained_perceptron
from cbm_training.agents.stable_baselines import (
    CentredRewards,
    ModelLearner,
    ModelSettings,
    Share,
    training_env,
    tuned_settings,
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


def maskable_ppo(
    policy: Any, env: CentredRewards, settings: PPOSettings, seed: int, **policy_kwargs: Any
) -> MaskablePPO:
    """MaskablePPO with any policy class, and the instance's discount."""
    own = PPOSettings.model_fields.keys() - ModelSettings.model_fields.keys()
    return MaskablePPO(
        policy,
        env,
        gamma=env.get_attr("instance")[0].discount,
        policy_kwargs=policy_kwargs,
        seed=seed,
        device="cpu",
        **settings.model_dump(include=own | {"batch_size"}),
    )


def _learner(instance: Instance, settings: StockSettings, seed: int) -> ModelLearner:
    env, adam = training_env(instance, settings, "one_hot"), {"eps": 1e-5, "fused": True}
    shape = {"net_arch": list(settings.hidden), "activation_fn": nn.ReLU}
    model = maskable_ppo("MlpPolicy", env, settings, seed, optimizer_kwargs=adam, **shape)
    layers = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    return ModelLearner(model, Perceptron(instance, layers), settings, settings.n_steps)


ALGORITHM = Algorithm(StockSettings(**tuned_settings("ppo")), _learner, untrained_perceptron)
