"""The policy under analysis: its episodes, what it chooses, and in which states to ask."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbm_gym import InputError, Instance, InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.instance import refuse_variants
from cbm_gym.model.kinds import longest_life
from cbm_gym.process.actions import as_probabilities
from cbm_gym.process.states import STATES_PER_BATCH, condition_counts, conditions_of, make_states
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_solvers.exact.choosing import is_enumerable
from cbm_solvers.exact.solution import Solution, state_answers
from cbm_solvers.runtime.threads import spans
from cbm_solvers.scoring.enumeration import probe_player
from cbm_solvers.scoring.player import as_player
from cbm_solvers.scoring.policies import PolicyError

_LIVES_TO_WARM_UP = 5
_WARM_UP_RANGE = 500, 50_000

Conditions = NDArray[np.int16]

_SECONDS_TO_ENUMERATE = 30.0
_EQUAL_PROBABILITY = 1e-9
_SAMPLES = 256
_RUNS = 32
_PERIODS_BETWEEN_SAMPLES = 25


@dataclass(frozen=True, eq=False)
class Episode:
    """Row t holds the true state in period t, the action taken (or a team's), and its cost."""

    instance: Instance
    states: Integers = field(repr=False)
    actions: Integers = field(repr=False)
    costs: Floats = field(repr=False)


def episode(policy: Any, instance: InstanceLike, *, periods: int = 200, seed: int = 0) -> Episode:
    """Play from the start state. With the same seed, policies share common random numbers."""
    instance = load(instance)
    periods = checks.whole_number(periods, "periods", 1)
    played = islice(as_player(playable(policy, instance), instance).runs(1, seed), periods)
    rows = ((period.states, period.actions, period.costs) for period in played)
    return Episode(instance, *map(np.concatenate, zip(*rows, strict=True)))


def playable(policy: Any, instance: Instance) -> Any:
    """The policy as it is, or that of a `Solution`."""
    if not isinstance(policy, Solution):
        return policy
    if policy.instance.fingerprint != instance.fingerprint:
        raise InputError("policy: is the solution of another instance; give its .policy instead")
    return policy.policy


def warm_up_periods(instance: Instance) -> int:
    """Long enough for the start state to be forgotten: a few lives of the longest-lived asset."""
    cycle = longest_life(instance.assets) + (instance.longest_repair - 1)
    return int(np.clip(_LIVES_TO_WARM_UP * cycle, *_WARM_UP_RANGE))


class Decider:
    """A solution chooses all actions tied for best, and any other policy its likeliest ones."""

    def __init__(
        self, policy: Any, instance: InstanceLike, samples: int | None = None, seed: int = 0
    ) -> None:
        self.instance: Instance = load(instance)
        refuse_variants(self.instance, "this analysis is for")
        played = playable(policy, self.instance)
        self.player = as_player(played, self.instance)
        self.solution: Solution | None = None if played is policy else policy
        self.tolerance = self.solution.tie_tolerance if self.solution else _EQUAL_PROBABILITY
        self._samples = None if samples is None else checks.whole_number(samples, "samples", 1)
        self._seed = seed

    @cached_property
    def is_memoryless(self) -> bool:
        """Whether the answer depends on the state alone."""
        return self._seconds_per_state is not None

    @cached_property
    def exhaustive(self) -> bool:
        """Whether to ask in every state."""
        if self._samples or self._seconds_per_state is None:
            return False
        if self.solution:
            return state_answers(self.solution).tables is not None
        if not is_enumerable(self.instance):
            return False
        return self._seconds_per_state * self.instance.num_states <= _SECONDS_TO_ENUMERATE

    def shortfall(self, states: Integers) -> Floats:
        """How far each action is from being chosen, as [states, actions]. See `tolerance`."""
        if not self.is_memoryless:
            raise PolicyError(
                "policy: has a memory or draws its own actions, so it has no fixed choice in a "
                "state; of the analyses, whereabouts, episode and sweep apply to it"
            )
        if self.solution:
            merits = -self.solution.q_table(states)
        else:
            merits = as_probabilities(self.player.ask(states), self.instance.num_actions)
        return merits.max(axis=1, keepdims=True) - merits

    def chosen(self, states: Integers) -> Flags:
        """Which actions are chosen, as [states, actions]."""
        return self.shortfall(states) <= self.tolerance

    def situations(self, asset: int) -> Conditions:
        """Conditions of the other assets, with 0 for `asset`: all, or those that a run meets."""
        if self.exhaustive:
            sizes = list(condition_counts(self.instance))
            sizes[asset] = 1
            columns = np.meshgrid(*(np.arange(n, dtype=np.int16) for n in sizes), indexing="ij")
            return np.stack(columns, axis=-1).reshape(-1, len(sizes))
        situations = conditions_of(self.instance, self.sample).astype(np.int16)
        situations[:, asset] = 0
        return situations

    def by_condition(self, asset: int, situations: Conditions) -> Conditions:
        """Each situation with `asset` in each of its conditions, as [situations, those, n]."""
        count = self.instance.shape[asset]
        conditions = np.repeat(situations[:, None], count, axis=1)
        conditions[:, :, asset] = np.arange(count)
        return conditions

    def shortfall_at(self, conditions: Conditions, node: int) -> Floats:
        """How far each action is from being chosen at one node, as [..., actions]."""
        rows = conditions.reshape(-1, conditions.shape[-1])
        batches = (rows[slice(*span)] for span in spans(len(rows), STATES_PER_BATCH))
        found = [self.shortfall(make_states(batch, node)) for batch in batches]
        shape = *conditions.shape[:-1], self.instance.num_actions
        return np.concatenate(found or [np.empty(0)]).reshape(shape)

    @cached_property
    def sample(self) -> Integers:
        """States that the policy meets in the long run."""
        count, start = self._samples or _SAMPLES, warm_up_periods(self.instance)
        runs = self.player.runs(_RUNS, self._seed)
        spaced = islice(runs, start, None, _PERIODS_BETWEEN_SAMPLES)
        states = [period.states for period in islice(spaced, -(-count // _RUNS))]
        return np.concatenate(states)[:count]

    @cached_property
    def _seconds_per_state(self) -> float | None:
        if self.solution or self.player.table is not None:
            return 0.0
        found = None if self.player.has_memory else probe_player(self.player)
        return found.seconds_per_state if found and not found.fault else None
