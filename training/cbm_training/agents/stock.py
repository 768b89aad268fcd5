"""The stock agents: the algorithms of Stable-Baselines3 and sb3-contrib, as `Learner`s."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch import Tensor, nn, tensor

from cbm_gym import Instance
from cbm_gym.encodings.actions import action_encoding
from cbm_gym.encodings.egocentric import Egocentric
from cbm_gym.encodings.observations import observation_encoding
from cbm_training.agents.learner import AgentSettings, Round, cost_unit, tuned_settings
from cbm_training.agents.networks import Perceptron, RecurrentNetwork, restore_state, training_state
from cbm_training.vec_env import MaintenanceVecEnv

Share = Annotated[float, Field(ge=0, le=1)]


class PlayingSettings(AgentSettings):
    """The settings of every agent that learns by playing."""

    num_envs: PositiveInt
    episode_steps: PositiveInt
    learning_rate: PositiveFloat  # at the start; it falls to 0 in a straight line
    batch_size: Annotated[int, Field(ge=2)]
    reward_scale: PositiveFloat  # of all assets' downtime, or if egocentric of one failure's cost
    centring: Share  # how fast the estimate of the mean reward follows, per step; 0 for none


class PPOSettings(PlayingSettings):
    """Named as MaskablePPO names them."""

    n_steps: Annotated[int, Field(ge=2)]  # of each environment, in a round
    n_epochs: PositiveInt
    gae_lambda: Share
    clip_range: PositiveFloat
    ent_coef: NonNegativeFloat  # on the one-hot state it stays, as exploring pays till late
    vf_coef: PositiveFloat
    max_grad_norm: PositiveFloat


class StockPPOSettings(PPOSettings):
    hidden: tuple[PositiveInt, ...]  # the widths of the layers


class EncodingSettings(AgentSettings):
    """As the environment names them. `training_run` chooses, unless the user does."""

    observation: Literal["one_hot", "features", "belief", "egocentric"]
    actions: Literal["moves", "assets", "egocentric"]


class EncodedPPOSettings(EncodingSettings, StockPPOSettings):
    pass


class RecurrentSettings(StockPPOSettings):
    lstm_hidden_size: PositiveInt


class DQNSettings(EncodingSettings, PlayingSettings):
    """Named as DQN names them."""

    n_steps: ClassVar[int] = 64  # of each environment, in a round
    hidden: tuple[PositiveInt, ...]  # the widths of the layers
    buffer_size: PositiveInt
    learning_starts: NonNegativeInt  # also after a resume, as checkpoints hold no replay buffer
    gradient_steps: PositiveInt  # after each step of all environments
    target_update_interval: PositiveInt
    exploration_fraction: PositiveFloat
    exploration_final_eps: Share


class _TrainingEnv(MaintenanceVecEnv):
    """Rewards are less their running mean, times a scale.

    No episode terminates, so this ranks policies as before. It removes from the values the large
    constant, mean / (1 − discount), that would hide the small differences between actions.

    On the egocentric encoding they are also shaped, with the observed excess cost of the fleet as
    the potential (Ng, Harada and Russell, 1999). That too ranks policies as before, and charges
    wear when it happens, in place of hundreds of periods later.

    Episodes start in random states, so that all get seen. But in a large fleet those are far from
    any that a good policy meets, so on the egocentric encoding they start in the instance's start.
    """

    def __init__(self, instance: Instance, settings: PlayingSettings, **encoding: Any) -> None:
        is_egocentric = encoding["observation"] == "egocentric"
        episodes = {"max_episode_steps": settings.episode_steps, "random_start": not is_egocentric}
        super().__init__(instance, settings.num_envs, infos=False, **episodes, **encoding)
        unit = sum(asset.downtime for asset in instance.assets) or instance.largest_cost or 1.0
        unit = cost_unit(instance) if is_egocentric else unit
        self._scale, self._rate = np.float32(settings.reward_scale / unit), settings.centring
        self.mean, self.weight = 0.0, 0.0  # the weight is that of the rewards seen so far
        self._excess = Egocentric(instance).excess if is_egocentric else None

    def reset(self) -> Any:
        self._before: Any = super().reset()
        return self._before

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = super().step_wait()
        if self._excess:
            after: Any = observations
            if dones[0]:
                after = np.array([info["terminal_observation"] for info in infos])
            rewards += self._excess(self._before) - self.env.instance.discount * self._excess(after)
            self._before = observations
        if self._rate:
            self.weight += self._rate * (1 - self.weight)
            self.mean += self._rate / self.weight * (float(rewards.mean()) - self.mean)
        return observations, (rewards - self.mean) * self._scale, dones, infos


class ModelLearner:
    """A `Learner` that calls a model's `learn`. A subclass builds the model."""

    def __init__(self, instance: Instance, settings: Any, seed: int) -> None:
        self._instance, self._settings = instance, settings
        self._encoding = self.encoding(instance, settings)
        self._env = _TrainingEnv(instance, settings, **self._encoding)
        shared = {"gamma": instance.discount, "batch_size": settings.batch_size, "device": "cpu"}
        self.model, self.network = self._build(env=self._env, seed=seed, **shared)
        self.model.set_logger(Logger(folder=None, output_formats=[]))

    def _build(self, **arguments: Any) -> tuple[Any, nn.Module]:
        """The model with these arguments among others, and a network that shares its weights."""
        raise NotImplementedError

    @staticmethod
    def encoding(instance: Instance, settings: Any) -> dict[str, str]:
        """The observation and actions that it learns on."""
        chosen = settings.model_dump(include={"observation", "actions"})
        return chosen or {"observation": "one_hot", "actions": "moves"}

    @classmethod
    def untrained(cls, instance: Instance, settings: Any) -> nn.Module:
        encoding = cls.encoding(instance, settings)
        (inputs,) = observation_encoding(encoding["observation"], instance).space.shape or ()
        count = action_encoding(encoding["actions"], encoding["observation"], instance).count
        return Perceptron(instance, _layers(inputs, count, instance, settings), **encoding)

    def learn(self, spent: float) -> Round:
        model, settings, before = self.model, self._settings, self.model.num_timesteps
        model.lr_schedule = lambda _: settings.learning_rate * (1 - spent)
        steps = settings.n_steps * settings.num_envs
        model.learn(steps, log_interval=None, reset_num_timesteps=False)
        metrics = {name: float(value) for name, value in model.logger.name_to_value.items()}
        return model.num_timesteps - before, metrics

    def state(self) -> dict[str, Tensor]:
        centre = tensor([self._env.mean, self._env.weight])
        return training_state(self.model.policy, self.model.policy.optimizer) | {"centre": centre}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        restore_state(self.model.policy, self.model.policy.optimizer, state)
        self._env.mean, self._env.weight = state["centre"].tolist()


class PPOLearner(ModelLearner):
    """The agent `ppo`: MaskablePPO."""

    defaults: ClassVar[StockPPOSettings] = EncodedPPOSettings(**tuned_settings("ppo"))

    def _build(self, **arguments: Any) -> tuple[Any, nn.Module]:
        model = MaskablePPO("MlpPolicy", **arguments, **_ppo_arguments(self._settings))
        return model, Perceptron(self._instance, _actor(model), **self._encoding)

    def learn(self, spent: float) -> Round:
        """Egocentric moves are alike, so the likeliest is only sound once entropy has faded."""
        if self._encoding["actions"] == "egocentric":
            self.model.ent_coef = self._settings.ent_coef * (1 - spent) ** 2
        return super().learn(spent)


class BeliefLearner(PPOLearner):
    """The agent `belief-ppo`: `ppo` on exact beliefs about hidden conditions, from the model."""

    defaults = StockPPOSettings(
        **PPOLearner.defaults.model_dump(exclude={"observation", "actions"})
    )

    @staticmethod
    def encoding(instance: Instance, settings: Any) -> dict[str, str]:
        """On a fully observable instance, a belief is the one-hot state."""
        return {"observation": "belief" if instance.has_signals else "one_hot", "actions": "moves"}


class RecurrentLearner(ModelLearner):
    """The agent `recurrent-ppo`: RecurrentPPO, which has an LSTM, and no masks."""

    defaults = RecurrentSettings(**tuned_settings("recurrent-ppo"))

    def _build(self, **arguments: Any) -> tuple[Any, nn.Module]:
        ppo = _ppo_arguments(self._settings, lstm_hidden_size=self._settings.lstm_hidden_size)
        model: Any = RecurrentPPO("MlpLstmPolicy", **arguments, **ppo)
        return model, RecurrentNetwork(self._instance, model.policy.lstm_actor, _actor(model))

    @classmethod
    def untrained(cls, instance: Instance, settings: Any) -> nn.Module:
        lstm = nn.LSTM(sum(instance.observation_shape), settings.lstm_hidden_size)
        layers = _layers(lstm.hidden_size, instance.num_actions, instance, settings)
        return RecurrentNetwork(instance, lstm, layers)


class DQNLearner(ModelLearner):
    """The agent `dqn`. It learns without masks, and acts with them."""

    defaults = DQNSettings(**tuned_settings("dqn"))

    def _build(self, **arguments: Any) -> tuple[Any, nn.Module]:
        policy = {"net_arch": list(self._settings.hidden), "optimizer_kwargs": {"fused": True}}
        arguments |= self._settings.model_dump(include={"buffer_size", "target_update_interval"})
        model = DQN("MlpPolicy", learning_starts=0, train_freq=1, policy_kwargs=policy, **arguments)
        return model, Perceptron(self._instance, model.q_net.q_net, **self._encoding)

    def learn(self, spent: float) -> Round:
        """The exploration rate follows the budget."""
        model, settings = self.model, self._settings
        left = max(0.0, 1 - spent / settings.exploration_fraction)
        model.exploration_rate = rate = left + (1 - left) * settings.exploration_final_eps
        model.exploration_schedule = lambda _: rate
        is_filled = model.num_timesteps >= settings.learning_starts
        model.gradient_steps = settings.gradient_steps if is_filled else 0
        return super().learn(spent)


def _ppo_arguments(settings: StockPPOSettings, **policy: Any) -> dict[str, Any]:
    policy |= {"net_arch": list(settings.hidden), "activation_fn": nn.ReLU}
    policy |= {"optimizer_kwargs": {"eps": 1e-5, "fused": True}}
    names = PPOSettings.model_fields.keys() - PlayingSettings.model_fields.keys()
    return settings.model_dump(include=names) | {"policy_kwargs": policy}


def _actor(model: Any) -> list[nn.Module]:
    """The fully connected layers with which a PPO model acts."""
    return [*model.policy.mlp_extractor.policy_net, model.policy.action_net]


def _layers(inputs: int, actions: int, instance: Instance, settings: Any) -> list[nn.Module]:
    """Fresh layers of the same shape."""
    return create_mlp(inputs, instance.num_resources * actions, list(settings.hidden), nn.ReLU)
