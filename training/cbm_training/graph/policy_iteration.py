"""The agent `policy-iteration`: the graph network, improved by rollouts in the known model.

The network first imitates the `index` rule. Each round then plays the network's own policy, finds
decisions at which another action comes close, and measures by paired rollouts what that rival would
cost more. The network's preferences are fitted to those differences, which improves the policy that
the next round plays. This is approximate policy iteration, as in deep controlled learning.
"""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor
from torch.nn import functional

from cbm_gym import Instance
from cbm_gym.process.actions import action_masks
from cbm_gym.process.scenarios import draw_scenarios, most_scenario_periods
from cbm_gym.process.states import conditions_of, nodes_of
from cbm_solvers.heuristics.rollout import terminal_values
from cbm_solvers.heuristics.tuning import tuned_heuristic
from cbm_solvers.runtime.simd import SINGLE_LANES
from cbm_solvers.scoring.episodes import Simulator
from cbm_training.agents.learner import AgentSettings, Algorithm, Round
from cbm_training.agents.tensors import restore_training_state, training_state
from cbm_training.graph.compiled import new_workspace, snapshot
from cbm_training.graph.network import GraphNetwork
from cbm_training.graph.rollouts import MEMORY_SLOTS, ActionPairs, Rollouts, compare_actions
from cbm_training.graph.soap import Soap

Lanes = Annotated[int, Field(gt=0, multiple_of=SINGLE_LANES)]

_SCENARIO_PERIODS = 2**15
_LONGEST_SEARCH = 24  # periods for which an episode runs on to find a close decision
_INDEX_EPISODES = 400  # whose states are imitated, and start the first comparisons
_STATES_PER_EPISODE = 100  # about so many of each are kept, whatever the discount
_CLEAR_LEAD = 3  # in preference; a comparison with such a lead counts half in the fit


class PolicyIterationSettings(AgentSettings):
    """A step is one simulated period, in an episode or in a rollout."""

    default_steps: PositiveInt = 100_000_000
    signals: Lanes = 32
    width: Lanes = 64
    imitation_updates: NonNegativeInt = 300
    duels: PositiveInt = 1024  # comparisons of two actions per round; saved agents hold this name
    scenarios: PositiveInt = 4  # pairs of rollouts per comparison
    periods: PositiveInt = 40  # of a rollout
    remembered_rounds: PositiveInt = 32
    updates: PositiveInt = 3  # per round
    batch_size: PositiveInt = 1024
    learning_rate: PositiveFloat = 0.012  # at the start; it falls to 0 in a straight line
    temperature: PositiveFloat = 0.2  # the cost of a unit of preference, in mean costs of a period


def _network(instance: Instance, settings: PolicyIterationSettings) -> GraphNetwork:
    return GraphNetwork(instance, signals=settings.signals, width=settings.width)


class PolicyIteration:
    """A `Learner`."""

    def __init__(self, instance: Instance, settings: PolicyIterationSettings, seed: int) -> None:
        self._instance, self._settings = instance, settings
        self._generator = np.random.default_rng(seed)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.network = _network(instance, settings)
        self._optimizer = Soap(self.network.parameters(), settings.learning_rate)
        self._index = tuned_heuristic("index", instance)
        self._terminal = terminal_values(self._index)
        start = np.arange(len(instance.assets)), conditions_of(instance, instance.state())
        cost = self._terminal[start].sum()
        self._unit = settings.temperature * (1 - instance.discount) * cost or 1.0
        self._visited = self._visit(seed)
        self._episodes = self._sample(settings.duels)
        self._remembered: list[ActionPairs] = []
        self._imitated = False

    def learn(self, spent: float) -> Round:
        settings = self._settings
        if not self._imitated:
            self._imitate()
        comparisons, steps = self._compare_actions()
        self._remembered = [*self._remembered, comparisons][-settings.remembered_rounds :]
        self._optimizer.param_groups[0]["lr"] = settings.learning_rate * (1 - spent)
        losses = [self._fit() for _ in range(settings.updates)]
        return Round(steps, {"train/loss": sum(losses) / len(losses)})

    def state(self) -> dict[str, Tensor]:
        imitated = {"imitated": torch.tensor(self._imitated)}
        return training_state(self.network, self._optimizer) | imitated

    def restore(self, state: Mapping[str, Tensor]) -> None:
        restore_training_state(self.network, self._optimizer, state)
        self._imitated = bool(state["imitated"])

    def _visit(self, seed: int) -> np.ndarray:
        """States that `index` visits, about as often as the discount weighs them."""
        seen: list[np.ndarray] = []
        keep = min(_STATES_PER_EPISODE * (1 - self._instance.discount), 1)

        def note(states: np.ndarray, actions: np.ndarray, weights: np.ndarray) -> np.ndarray:
            seen.append(states[self._generator.random(len(states)) <= keep * weights])
            return weights

        Simulator(self._instance, seed).run(self._index, range(_INDEX_EPISODES), note)
        return np.concatenate(seen)

    def _sample(self, count: int) -> np.ndarray:
        return self._visited[self._generator.integers(len(self._visited), size=count)]

    def _imitate(self) -> None:
        """Learn the actions of `index`, in its own states and with the resource elsewhere."""
        instance, size = self._instance, self._settings.batch_size // 4 + 1
        for _ in range(self._settings.imitation_updates):
            states = self._sample(size)
            moved = nodes_of(instance, states[::3])
            moved[:] = self._generator.integers(len(instance.nodes), size=len(moved))
            masks = torch.from_numpy(action_masks(instance, states))
            preferences = self.network(torch.from_numpy(states)).masked_fill(~masks, -1e9)
            self._descend(
                functional.cross_entropy(preferences, torch.from_numpy(self._index(states)))
            )
        self._imitated = True

    def _compare_actions(self) -> tuple[ActionPairs, int]:
        instance, settings, generator = self._instance, self._settings, self._generator
        weights, count = snapshot(self.network), len(self._episodes)
        room = min(_SCENARIO_PERIODS, most_scenario_periods(instance))
        rollouts = Rollouts(
            self._index.process,
            weights,
            new_workspace(weights, instance.num_actions),
            draw_scenarios(instance, room + settings.scenarios * settings.periods, generator),
            self._terminal,
            start=instance.state(),
            pairs=settings.scenarios,
            periods=settings.periods,
            codes=generator.integers(-(2**63), 2**63, len(instance.shape)),
            memory=np.full((MEMORY_SLOTS, 2), -1),
            pair=np.zeros((2, len(instance.shape)), np.int64),
        )
        comparisons = ActionPairs(
            self._episodes.copy(), np.zeros((count, 2), np.int64), np.zeros(count, np.float32)
        )
        draws = generator.random((count, _LONGEST_SEARCH, 4))
        return comparisons, compare_actions(rollouts, self._episodes, comparisons, draws)

    def _fit(self) -> float:
        """Fit each action's lead over its rival to the measured cost, close calls above all."""
        share = -(-self._settings.batch_size // len(self._remembered))
        picks = self._generator.integers(self._settings.duels, size=share)
        states, actions, excess = (
            torch.from_numpy(np.concatenate([table[picks] for table in tables]))
            for tables in zip(*self._remembered, strict=True)
        )
        preferences, _ = self.network.judge(states, actions)
        lead = preferences[:, 0] - preferences[:, 1]
        weights = 1 / (1 + (lead.detach() / _CLEAR_LEAD).square())
        return self._descend((weights * (lead - excess / self._unit).square()).mean())

    def _descend(self, loss: Tensor) -> float:
        self._optimizer.zero_grad()
        loss.backward()
        self._optimizer.step()
        return loss.item()


ALGORITHM = Algorithm(
    defaults=PolicyIterationSettings(), learner=PolicyIteration, network=_network, transfers=True
)
