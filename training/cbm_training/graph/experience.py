"""What policy iteration has measured on one instance, and how well two networks fit it."""

from collections import deque

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor

from cbm_gym import Instance
from cbm_gym.process.actions import IDLE, masks_at
from cbm_gym.process.scenarios import Scenarios, draw_scenarios, most_scenario_periods
from cbm_solvers.heuristics.families import FAMILIES
from cbm_solvers.heuristics.rollout import call_rate_at
from cbm_solvers.heuristics.survey import Survey
from cbm_solvers.heuristics.tuning import estimate_costs
from cbm_solvers.runtime.threads import parallel_map, spans
from cbm_training.graph.gradients import judge_outlooks
from cbm_training.graph.inputs import build_inputs
from cbm_training.graph.learner import GraphSettings
from cbm_training.graph.network import GraphNetwork
from cbm_training.graph.rollouts import (
    CRITIC_PERIODS,
    LONGEST_DRIFT,
    MEMORY_SLOTS,
    VALUE_SCALE,
    Comparisons,
    Model,
    Rollouts,
    compare_actions,
)
from cbm_training.graph.snapshot import new_workspace, snapshot
from cbm_training.graph.weights import Weights

_SCENARIO_PERIODS = 2**15
_ROUNDS_PER_LUCK = 6  # each round uses other stretches of it, in other states
_LONGEST_ROLLOUT = 24
_LONGEST_SEARCH = 16  # periods for which an episode runs on to find a close decision
_COMPARISONS_PER_TASK = 256
_ROUGH_EFFORT = 0.05  # of the estimate of an instance's cost, in generations of tuning
_CLEAR_LEAD = 3  # in preference; a comparison with such a lead counts half in the fit
_FORGETTING = 0.1  # of the running mean of the errors
_LEAST_ERROR = 0.3  # so that instances without noise do not drown out the others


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


class Experience:
    """The latest rounds of comparisons."""

    def __init__(
        self, instance: Instance, settings: PolicyIterationSettings, generator: np.random.Generator
    ) -> None:
        self._instance, self._settings, self._generator = instance, settings, generator
        # Short rollouts have less noise, but the critic is too coarse for them in a large fleet.
        self._periods = settings.periods or min(7 + len(instance.assets) // 3, _LONGEST_ROLLOUT)
        self._inputs, self.model = build_inputs(instance, settings.extended), self._shaped_model()
        self._usual_errors, self._luck = np.zeros(3), self._draw_luck()
        self.played = 0  # rounds
        self.rounds: deque[Comparisons] = deque(maxlen=settings.remembered_rounds)

    def compare(self, network: Weights, critic: Weights) -> int:
        """Add a round. Returns the periods played."""
        settings, generator, size = self._settings, self._generator, len(self._instance.shape)
        snapshots = snapshot(network, self._inputs), snapshot(critic, self._inputs)
        codes = generator.integers(-(2**63), 2**63, size)
        draws = generator.random((settings.duels, _LONGEST_SEARCH, 4))
        found = Comparisons(
            states=np.zeros((len(draws), size), np.int64),
            actions=np.zeros((len(draws), 2), np.int64),
            excess=np.zeros(len(draws), np.float32),
            apart=np.zeros((len(draws), 2, size), np.int64),
            rest=np.zeros(len(draws), np.float32),
        )
        if self.played and self.played % _ROUNDS_PER_LUCK == 0:
            self._luck = self._draw_luck()

        def task(span: tuple[int, int]) -> int:
            rollouts = Rollouts(
                self.model,
                self._inputs,
                *snapshots,
                new_workspace(snapshots[0], self._inputs),
                self._luck,
                pairs=settings.scenarios,
                periods=self._periods,
                codes=codes,
                memory=np.full((MEMORY_SLOTS, 2), -1),
                states=np.zeros((3, size), np.int64),
            )
            rows = slice(*span)
            return compare_actions(
                rollouts, Comparisons._make(own[rows] for own in found), draws[rows]
            )

        periods = sum(parallel_map(task, spans(len(draws), _COMPARISONS_PER_TASK)))
        self.rounds.append(found)
        self.played += 1
        return periods

    def fit(self, network: GraphNetwork, critic: GraphNetwork) -> list[float]:
        """Add to the gradients of both, for errors relative to their usual size. Returns them."""
        errors = self._errors(network, critic)
        self._usual_errors += _FORGETTING * ([*errors.tolist(), 1] - self._usual_errors)
        usual = self._usual_errors[:2] / self._usual_errors[2]
        (errors / torch.tensor(usual + _LEAST_ERROR)).sum().backward()
        return errors.tolist()

    def _errors(self, network: GraphNetwork, critic: GraphNetwork) -> Tensor:
        """The mean squared errors on a sample. For the network, close calls count most."""
        share = -(-self._settings.batch_size // len(self.rounds))
        picks = self._generator.integers(self._settings.duels, size=share)
        states, actions, excess, apart, rest = (
            np.concatenate([table[picks] for table in tables])
            for tables in zip(*self.rounds, strict=True)
        )
        preferences = judge_outlooks(network, self._inputs, states, actions)
        lead = preferences[:, 0] - preferences[:, 1]
        weights = 1 / (1 + (lead.detach() / _CLEAR_LEAD).square())
        differ = (apart[:, 0] != apart[:, 1]).any(axis=1)  # the others have no error
        pairs = apart[differ].reshape(-1, states.shape[1])
        values = judge_outlooks(critic, self._inputs, pairs, np.full((len(pairs), 1), IDLE))
        more = VALUE_SCALE * (values[1::2, 0] - values[::2, 0])
        squares = (
            weights * (lead - torch.from_numpy(excess)).square(),
            (more - torch.from_numpy(rest[differ])).square(),
        )
        return torch.stack([own.sum() for own in squares]) / len(states)

    def _draw_luck(self) -> Scenarios:
        periods = min(_SCENARIO_PERIODS, most_scenario_periods(self._instance))
        periods += self._settings.scenarios * self._periods + LONGEST_DRIFT + CRITIC_PERIODS
        return draw_scenarios(self._instance, periods, self._generator)

    def _shaped_model(self) -> Model:
        """The assets are valued alone, at the call rate at which they cost what a rule costs."""
        instance, survey, index = self._instance, Survey(self._instance), FAMILIES["index"]
        guess = {name: span.guess for name, span in index.ranges.items()}
        (cost,) = estimate_costs(index, survey, [guess], _ROUGH_EFFORT, self._generator)
        values, advantages = survey.alone(call_rate_at(survey, cost))
        waiting = np.zeros(values.shape)
        for own, asset, later, gain in zip(
            waiting, instance.assets, values, advantages, strict=True
        ):
            size = asset.failed + 1
            expected = instance.discount * asset.deterioration @ later[:size]
            own[:size] = expected - later[:size]
            own[asset.failed] += asset.downtime
            renewed = np.add(asset.repair, asset.downtime + instance.discount * later[0])
            gain[:size] = own[:size] - renewed + later[:size]
        allowed = masks_at(instance, np.arange(len(instance.nodes)))
        least = 1e-3 * max(asset.downtime + asset.repair[-1] for asset in instance.assets)
        unit = self._settings.temperature * max((1 - instance.discount) * cost, least) or 1.0
        return Model(survey.process, instance.state(), allowed, waiting, advantages, float(unit))
