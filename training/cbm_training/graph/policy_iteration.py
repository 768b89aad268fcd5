"""The agent `policy-iteration`: the graph network, improved by rollouts in the known model.

Each round plays the network's own policy, finds decisions at which another action comes close, and
measures by paired rollouts what that rival would cost more. The network's preferences are fitted to
those differences, which improves the policy that the next round plays. This is approximate policy
iteration, as in deep controlled learning.

The rollouts are short, and a critic, a second network, values where they end. It learns the
differences in cost between the states of pairs that have been left to drift further apart. Pairs
that are still close teach it too little of the long run, such as the cost of a neglected site.
"""

from collections.abc import Sequence

import numpy as np

from cbm_gym import Instance
from cbm_training.agents.learner import Algorithm, Round, tuned_settings
from cbm_training.agents.tensors import arrays_of
from cbm_training.graph.experience import Experience, PolicyIterationSettings
from cbm_training.graph.learner import GraphLearner, untrained_network

_WARM_UP = 0.06  # the share of the budget in which the critic learns before the policy follows it


class PolicyIteration(GraphLearner):
    """A `Learner`."""

    def __init__(self, instance: Instance, settings: PolicyIterationSettings, seed: int) -> None:
        super().__init__(instance, settings, seed)
        self._settings = settings
        self.experience = Experience(instance, settings, self._generator)

    def learn(self, spent: float) -> Round:
        return self.learn_from([self.experience], [self.experience], spent)

    def learn_from(
        self,
        played: Sequence[Experience],
        fitted: Sequence[Experience],
        spent: float,
        warm_up: float = _WARM_UP,
    ) -> Round:
        """A round of comparisons on some instances, and then updates on some."""
        weights = arrays_of(self.network), arrays_of(self.critic)
        steps = sum(experience.compare(*weights) for experience in played)
        rate = self._settings.learning_rate * (1 - spent)
        for _ in range(self._settings.updates):
            errors = [experience.fit(self.network, self.critic) for experience in fitted]
            self._descend(rate * min(spent / warm_up, 1) ** 2, rate)
        loss, value_loss = np.mean(errors, axis=0)
        return Round(steps, {"train/loss": loss, "train/value_loss": value_loss})


ALGORITHM = Algorithm(
    defaults=PolicyIterationSettings(**tuned_settings("policy-iteration")),
    learner=PolicyIteration,
    network=untrained_network,
    released=tuned_settings("policy-iteration", "released.toml"),
)
