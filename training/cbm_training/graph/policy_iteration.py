"""The agent `policy-iteration`: the graph network, improved by rollouts in the known model.

Each round plays the network's own policy, finds decisions at which another action comes close, and
measures by paired rollouts what that rival would cost more. The network's preferences are fitted to
those differences, which improves the policy that the next round plays. This is approximate policy
iteration, as in deep controlled learning.

The rollouts are short, and a critic, a second network, values where they end. It learns the
differences in cost between the states of pairs that have been left to drift further apart. Pairs
that are still close teach it too little of the long run, such as the cost of a neglected site.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from cbm_gym import Instance
from cbm_gym.process.actions import IDLE, masks_at
from cbm_gym.process.scenarios import draw_scenarios, most_scenario_periods
from cbm_solvers.heuristics.families import FAMILIES, estimate_costs
from cbm_solvers.heuristics.rollout import call_rate_at
from cbm_solvers.heuristics.survey import Survey
from cbm_solvers.runtime.threads import parallel_map, spans
from cbm_training.agents.learner import Round, tuned_settings
from cbm_training.agents.networks import arrays_of
from cbm_training.graph import rollouts
from cbm_training.graph.compiled import new_workspace, snapshot
from cbm_training.graph.gradients import judge_outlooks
from cbm_training.graph.inputs import build_inputs
from cbm_training.graph.learner import GraphLearner, GraphSettings
from cbm_training.graph.rollouts import Comparisons, Model, Rollouts
from cbm_training.graph.weights import Weights

_WARM_UP = 0.06  # the share of the budget in which the critic learns before the policy follows it
_SCENARIO_PERIODS = 2**15
_ROUNDS_PER_DRAW = 6  # of scenarios; each round uses other stretches of them, in other states
_LONGEST_ROLLOUT = 24
_LONGEST_SEARCH = 16  # periods for which an episode runs on to find a close decision
_COMPARISONS_PER_TASK = 256
_ROUGH_EFFORT = 0.05  # of the estimate of an instance's cost, in generations of tuning
_CLEAR_LEAD = 3  # in preference; a comparison with such a lead counts half in the fit
_FORGETTING = 0.1  # of the running mean of the errors
_LEAST_ERROR = 0.3  # so that instances without noise do not drown out the others

Sources = Sequence["Experience"]


class PolicyIterationSettings(GraphSettings):
    """A step is one simulated period, in an episode or in a rollout."""

    duels: PositiveInt  # comparisons of two actions per round; saved agents hold this name
    scenarios: PositiveInt  # pairs of rollouts per comparison
    periods: NonNegativeInt  # of a rollout; 0 for a count that suits the fleet
    remembered_rounds: PositiveInt
    updates: PositiveInt  # per round
    batch_size: PositiveInt
    learning_rate: PositiveFloat  # at its peak; it then falls to 0 in a straight line
    temperature: PositiveFloat  # the cost of a unit of preference, in mean costs of a period


class PolicyIteration(GraphLearner):
    """A `Learner`."""

    defaults = PolicyIterationSettings(**tuned_settings("policy-iteration"))

    def __init__(self, instance: Instance, settings: PolicyIterationSettings, seed: int) -> None:
        super().__init__(instance, settings, seed)
        self.experience = Experience(instance, settings, self._generator)

    def learn(self, spent: float) -> Round:
        return self.learn_from([self.experience], [self.experience], spent, _WARM_UP)

    def learn_from(self, played: Sources, fitted: Sources, spent: float, warm_up: float) -> Round:
        """A round of comparisons on some instances, and then updates on some."""
        weights = arrays_of(self.network), arrays_of(self.critic)
        steps = sum(experience.compare(*weights) for experience in played)
        rate = self._settings.learning_rate * (1 - spent)
        for _ in range(self._settings.updates):
            errors = [experience.fit(self.network, self.critic) for experience in fitted]
            self._descend(rate * min(spent / warm_up, 1) ** 2, rate)
        loss, value_loss = np.mean(errors, axis=0)
        return steps, {"train/loss": loss, "train/value_loss": value_loss}


class Experience:
    """The latest rounds of comparisons on one instance."""

    def __init__(
        self, instance: Instance, settings: PolicyIterationSettings, generator: Generator
    ) -> None:
        self._instance, self._settings, self._generator = instance, settings, generator
        self._inputs = build_inputs(instance, settings.extended)
        self.model = _shaped_model(instance, settings, generator)
        self._draw_scenarios()
        self._usual_errors = np.zeros(3)  # the fading sums of both networks', and their weight
        self.played = 0  # rounds
        self.rounds: deque[Comparisons] = deque(maxlen=settings.remembered_rounds)

    def compare(self, network: Weights, critic: Weights) -> int:
        """Add a round. Returns the periods played."""
        count, size = self._settings.duels, len(self.model.start)
        snapshots = snapshot(network, self._inputs), snapshot(critic, self._inputs)
        codes = self._generator.integers(-(2**63), 2**63, size)
        draws = self._generator.random((count, _LONGEST_SEARCH, 4))
        found = Comparisons(
            states=np.zeros((count, size), np.int64),
            actions=np.zeros((count, 2), np.int64),
            excess=np.zeros(count, np.float32),
            apart=np.zeros((count, 2, size), np.int64),
            rest=np.zeros(count, np.float32),
        )
        if self.played and self.played % _ROUNDS_PER_DRAW == 0:
            self._draw_scenarios()

        def task(span: tuple[int, int]) -> int:
            arguments = Rollouts(
                *(self.model, *snapshots, self._scenarios, codes),
                space=new_workspace(snapshots[0]),
                choices=np.zeros(self._instance.num_actions, np.int64),
                preferences=np.zeros(self._instance.num_actions, np.float32),
                memory=np.full((2**rollouts.MEMORY_BITS, 2), -1),
                states=np.zeros((3, size), np.int64),
            )
            part = Comparisons._make(table[slice(*span)] for table in found)
            return rollouts.compare_actions(arguments, part, draws[slice(*span)])

        periods = sum(parallel_map(task, spans(count, _COMPARISONS_PER_TASK)))
        self.rounds.append(found)
        self.played += 1
        return periods

    def fit(self, network: torch.nn.Module, critic: torch.nn.Module) -> list[float]:
        """Add to the gradients of both, for their mean squared errors on a sample. Returns those.

        Each counts relative to its usual size. For the network, close calls count most.
        """
        per_round = math.ceil(self._settings.batch_size / len(self.rounds))
        picks = self._generator.integers(self._settings.duels, size=per_round)
        states, actions, excess, apart, rest = (
            np.concatenate([table[picks] for table in tables])
            for tables in zip(*self.rounds, strict=True)
        )
        preferences = judge_outlooks(network, self._inputs, states, actions)
        lead = preferences[:, 0] - preferences[:, 1]
        weights = 1 / (1 + (lead.detach() / _CLEAR_LEAD).square())
        policy_error = (weights * (lead - torch.from_numpy(excess)).square()).sum()

        differ = (apart[:, 0] != apart[:, 1]).any(axis=1)  # the others have no error
        pairs = apart[differ].reshape(-1, states.shape[1])
        values = judge_outlooks(critic, self._inputs, pairs, np.full((len(pairs), 1), IDLE))
        more = rollouts.VALUE_SCALE * (values[1::2, 0] - values[::2, 0])
        critic_error = (more - torch.from_numpy(rest[differ])).square().sum()

        errors = torch.stack([policy_error, critic_error]) / len(states)
        self._usual_errors += _FORGETTING * ([*errors.tolist(), 1] - self._usual_errors)
        usual = self._usual_errors[:2] / self._usual_errors[2]
        (errors / torch.tensor(usual + _LEAST_ERROR)).sum().backward()
        return errors.tolist()

    def _draw_scenarios(self) -> None:
        periods = min(_SCENARIO_PERIODS, most_scenario_periods(self._instance))
        periods += self.model.pairs * self.model.periods
        periods += rollouts.LONGEST_DRIFT + rollouts.CRITIC_PERIODS
        self._scenarios = draw_scenarios(self._instance, periods, self._generator)


def _shaped_model(
    instance: Instance, settings: PolicyIterationSettings, generator: Generator
) -> Model:
    """A period's shaped cost is its cost + λ · E v(next condition) − v(condition), for each asset.

    v is the value of the asset alone, at the call rate at which the fleet costs what a rule costs.
    """
    survey, index = Survey(instance), FAMILIES["index"]
    guess = {name: span.guess for name, span in index.ranges.items()}
    (cost,) = estimate_costs(index, survey, [guess], _ROUGH_EFFORT, generator)
    values, advantages = survey.alone(call_rate_at(survey, cost))
    waiting = np.zeros(values.shape)
    for i, asset in enumerate(instance.assets):
        size, value = asset.failed + 1, values[i, : asset.failed + 1]
        waiting[i, :size] = instance.discount * asset.deterioration @ value - value
        waiting[i, asset.failed] += asset.downtime
        renewed = np.add(asset.repair, asset.downtime + instance.discount * value[0])
        advantages[i, :size] = waiting[i, :size] - renewed + value
    least = 1e-3 * max(asset.downtime + asset.repair[-1] for asset in instance.assets)
    unit = float(settings.temperature * max((1 - instance.discount) * cost, least) or 1.0)
    # Short rollouts have less noise, but the critic is too coarse for them in a large fleet.
    periods = settings.periods or min(7 + len(instance.assets) // 3, _LONGEST_ROLLOUT)
    allowed, start = masks_at(instance, np.arange(len(instance.nodes))), instance.state()
    shaped = waiting, advantages
    return Model(survey.process, start, allowed, *shaped, unit, settings.scenarios, periods)
