"""The agent `belief-ppo`: `ppo` on exact beliefs about hidden conditions, which need the model."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from cbm_gym import Instance
from cbm_gym.encodings import standard_policy
from cbm_gym.runtime.arrays import Array
from cbm_training.agents import ppo
from cbm_training.agents.learner import Algorithm
from cbm_training.agents.perceptron import Perceptron
from cbm_training.agents.tensors import preferred_actions


class BeliefPerceptron(Perceptron):
    """It takes `observation="belief"` as the environment gives it."""

    observation = "belief"

    def forward(self, observations: Tensor, masks: Tensor) -> Tensor:
        return self.layers(observations).unflatten(1, self._outputs)

    def remembering(self) -> Callable[[Array, Array], Array]:
        """The policy for standard observations, which keeps the beliefs."""
        return standard_policy(
            partial(preferred_actions, self), self._instance, observation="belief"
        )


def _kind(instance: Instance) -> type[Perceptron]:
    """In full sight, a belief is the one-hot state."""
    return BeliefPerceptron if instance.has_signals else Perceptron


ALGORITHM = Algorithm(
    ppo.ALGORITHM.defaults,
    lambda instance, settings, seed: ppo.perceptron_learner(
        instance, settings, seed, _kind(instance)
    ),
    lambda instance, settings: _kind(instance).untrained(instance, settings),
)
