"""The agent `ppo`: sb3-contrib's MaskablePPO."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch import nn

from cbm_gym import Instance
from cbm_training.agents.learner import Algorithm
from cbm_training.agents.perceptron import Perceptron, untrained_perceptron
from cbm_training.agents.stable_baselines import (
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


class PPOLearner(ModelLearner):
    """MaskablePPO with any policy class. `network` picks the `Learner.network` from the policy."""

    model: MaskablePPO

    def __init__(
        self,
        instance: Instance,
        settings: PPOSettings,
        seed: int,
        *,
        policy: type[MaskableActorCriticPolicy],
        policy_kwargs: dict[str, Any],
        network: Callable[[Any], nn.Module],
        observation: str = "state",
    ) -> None:
        env = training_env(instance, settings, observation)
        model = MaskablePPO(
            policy,
            env,
            gamma=instance.discount,
            n_steps=settings.n_steps,
            batch_size=settings.batch_size,
            n_epochs=settings.n_epochs,
            gae_lambda=settings.gae_lambda,
            clip_range=settings.clip_range,
            ent_coef=settings.ent_coef,
            vf_coef=settings.vf_coef,
            max_grad_norm=settings.max_grad_norm,
            policy_kwargs={"optimizer_kwargs": {"eps": 1e-5, "fused": True}} | policy_kwargs,
            seed=seed,
            device="cpu",
        )
        super().__init__(
            model, env, network(model.policy), settings, settings.n_steps * env.num_envs
        )


def _learner(instance: Instance, settings: StockSettings, seed: int) -> PPOLearner:
    return PPOLearner(
        instance,
        settings,
        seed,
        policy=MaskableActorCriticPolicy,
        policy_kwargs={"net_arch": list(settings.hidden), "activation_fn": nn.ReLU},
        network=lambda policy: Perceptron(
            instance, [*policy.mlp_extractor.policy_net, policy.action_net]
        ),
        observation="one_hot",
    )


ALGORITHM = Algorithm(
    defaults=StockSettings(**tuned_settings("ppo")),
    learner=_learner,
    network=lambda instance, settings: untrained_perceptron(instance, settings.hidden),
)
