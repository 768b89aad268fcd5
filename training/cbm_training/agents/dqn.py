"""The agent `dqn`: Stable-Baselines3's DQN. It learns without masks, and acts with them."""

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from stable_baselines3 import DQN

from cbm_gym import Instance
from cbm_training.agents.learner import Algorithm, Round, tuned_settings
from cbm_training.agents.perceptron import Perceptron
from cbm_training.agents.stable_baselines import (
    ModelLearner,
    ModelSettings,
    Share,
    training_env,
)

_UPDATES_PER_ROUND = 64


class DQNSettings(ModelSettings):
    """Named as DQN names them."""

    hidden: tuple[PositiveInt, ...]  # the widths of the layers
    buffer_size: PositiveInt
    learning_starts: NonNegativeInt  # also after a resume, as checkpoints hold no replay buffer
    gradient_steps: PositiveInt  # after each step of all environments
    target_update_interval: PositiveInt
    exploration_fraction: PositiveFloat
    exploration_final_eps: Share


class DQNLearner(ModelLearner):
    """DQN, with an exploration rate that follows the budget."""

    model: DQN

    def __init__(self, instance: Instance, settings: DQNSettings, seed: int) -> None:
        model = DQN(
            "MlpPolicy",
            training_env(instance, settings, "one_hot"),
            gamma=instance.discount,
            buffer_size=settings.buffer_size,
            learning_starts=0,
            batch_size=settings.batch_size,
            train_freq=1,
            target_update_interval=settings.target_update_interval,
            policy_kwargs={"net_arch": list(settings.hidden), "optimizer_kwargs": {"fused": True}},
            seed=seed,
            device="cpu",
        )
        network = Perceptron(instance, model.q_net.q_net)
        super().__init__(model, network, settings, _UPDATES_PER_ROUND)
        self._settings = settings

    def learn(self, spent: float) -> Round:
        model, settings = self.model, self._settings
        left = max(0.0, 1 - spent / settings.exploration_fraction)
        rate = left + (1 - left) * settings.exploration_final_eps
        model.exploration_rate = rate
        model.exploration_schedule = lambda _: rate
        filled = model.num_timesteps >= settings.learning_starts
        model.gradient_steps = settings.gradient_steps if filled else 0
        return super().learn(spent)


ALGORITHM = Algorithm(DQNSettings(**tuned_settings("dqn")), DQNLearner, Perceptron.untrained)
