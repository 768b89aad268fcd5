"""What the learners built on Stable-Baselines3 share."""

from collections.abc import Mapping
from typing import Annotated, cast

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn
from torch import Tensor, nn, tensor

from cbm_gym import Instance
from cbm_training.agents.learner import AgentSettings, Round
from cbm_training.agents.tensors import restore_training_state, training_state
from cbm_training.vec_env import MaintenanceVecEnv

Share = Annotated[float, Field(ge=0, le=1)]


class ModelSettings(AgentSettings):
    """The settings that every such learner has."""

    num_envs: PositiveInt
    episode_steps: PositiveInt  # episodes start in random states
    learning_rate: PositiveFloat  # at the start; it falls to 0 in a straight line
    batch_size: Annotated[int, Field(ge=2)]
    reward_scale: PositiveFloat  # what a cost of all assets' downtime is scaled to
    centring: Share  # how fast the estimate of the mean reward follows, per step; 0 for none


class CentredRewards(VecEnvWrapper):
    """Rewards less their running mean, times a scale.

    No episode terminates, so this ranks policies as before. It removes from the values the large
    constant, mean / (1 − discount), that would hide the small differences between actions.
    """

    def __init__(self, env: MaintenanceVecEnv, scale: float, rate: float) -> None:
        super().__init__(env)
        self._scale, self._rate = scale, rate
        self.mean = 0.0
        self.weight = 0.0  # of the rewards seen so far in that mean

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        if self._rate:
            self.weight += self._rate * (1 - self.weight)
            self.mean += self._rate / self.weight * (float(rewards.mean()) - self.mean)
        return observations, (rewards - self.mean) * np.float32(self._scale), dones, infos


def training_env(instance: Instance, settings: ModelSettings, observation: str) -> CentredRewards:
    """The environments to learn in."""
    env = MaintenanceVecEnv(
        instance,
        settings.num_envs,
        max_episode_steps=settings.episode_steps,
        infos=False,
        observation=observation,
        random_start=True,
    )
    unit = sum(asset.downtime for asset in instance.assets) or instance.largest_cost or 1.0
    return CentredRewards(env, settings.reward_scale / unit, settings.centring)


class ModelLearner:
    """A `Learner` that calls a model's own `learn`, for `periods` of its `training_env` a round."""

    def __init__(
        self, model: BaseAlgorithm, network: nn.Module, settings: ModelSettings, periods: int
    ) -> None:
        self.model, self.network, self._env = model, network, cast(CentredRewards, model.env)
        self._learning_rate, self._round_steps = settings.learning_rate, periods * settings.num_envs
        model.set_logger(Logger(folder=None, output_formats=[]))

    def learn(self, spent: float) -> Round:
        model, before = self.model, self.model.num_timesteps
        rate = self._learning_rate * (1 - spent)
        model.lr_schedule = lambda _: rate
        model.learn(self._round_steps, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
        metrics = {name: float(value) for name, value in model.logger.name_to_value.items()}
        return Round(model.num_timesteps - before, metrics)

    def state(self) -> dict[str, Tensor]:
        policy = self.model.policy
        centre = tensor([self._env.mean, self._env.weight])
        return training_state(policy, policy.optimizer) | {"centre": centre}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        restore_training_state(self.model.policy, self.model.policy.optimizer, state)
        self._env.mean, self._env.weight = state["centre"].tolist()
