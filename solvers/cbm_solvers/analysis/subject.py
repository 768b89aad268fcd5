"""The policy under analysis: what it chooses in a state, and in which states to ask."""

from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

import cbm_gym
from cbm_gym import Instance
from cbm_gym.encodings import reset_of
from cbm_gym.instances.catalog import InstanceLike
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_solvers.analysis.playing import check_counts, playable, warm_up_periods
from cbm_solvers.exact.needs import is_enumerable
from cbm_solvers.exact.solution import Solution
from cbm_solvers.runtime.threads import spans
from cbm_solvers.scoring.policies import PolicyError, TablePolicy, as_probabilities, ask
from cbm_solvers.scoring.probing import probe
from cbm_solvers.scoring.runs import play

Conditions = NDArray[np.int16]

_STATES_PER_BATCH = 2**13
_SECONDS_TO_ENUMERATE = 30.0
_EQUAL_PROBABILITY = 1e-9
_SAMPLES = 256
_RUNS = 32
_PERIODS_BETWEEN_SAMPLES = 25


class Subject:
    """A solution chooses all actions tied for best, and any other policy its likeliest ones."""

    def __init__(
        self, policy: Any, instance: InstanceLike, samples: int | None = None, seed: int = 0
    ) -> None:
        self.instance: Instance = cbm_gym.load(instance)
        self.policy = playable(policy, self.instance)
        self.solution = policy if isinstance(policy, Solution) else None
        self.tolerance = self.solution.tie_tolerance if self.solution else _EQUAL_PROBABILITY
        self._samples, self._seed = samples, seed
        check_counts(0, seed=seed)
        if samples is not None:
            check_counts(1, samples=samples)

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
            return True
        enumerable = is_enumerable(self.instance)
        return enumerable and self._seconds_per_state * self.instance.num_states <= (
            _SECONDS_TO_ENUMERATE
        )

    def shortfall(self, states: NDArray[np.integer[Any]]) -> Floats:
        """How far each action is from being chosen, as [states, actions]. See `tolerance`."""
        if not self.is_memoryless:
            raise PolicyError(
                "policy: has a memory or draws its own actions, so it has no fixed choice in a "
                "state; of the analyses, whereabouts, episode and sweep apply to it"
            )
        found = np.empty((len(states), self.instance.num_actions))
        for start, stop in spans(len(states), _STATES_PER_BATCH):
            merits = self._merits(states[start:stop].astype(np.int64))
            found[start:stop] = merits.max(axis=1, keepdims=True) - merits
        return found

    def chosen(self, states: NDArray[np.integer[Any]]) -> Flags:
        """Which actions are chosen, as [states, actions]."""
        return self.shortfall(states) <= self.tolerance

    def situations(self, asset: int) -> Conditions:
        """Conditions of the other assets, with 0 for `asset`: all, or those that a run meets."""
        if self.exhaustive:
            sizes = list(self.instance.shape[:-1])
            sizes[asset] = 1
            columns = np.meshgrid(*(np.arange(n, dtype=np.int16) for n in sizes), indexing="ij")
            return np.stack(columns, axis=-1).reshape(-1, len(sizes))
        situations = self.sample[:, :-1].astype(np.int16)
        situations[:, asset] = 0
        return situations

    def ladders(self, asset: int, situations: Conditions) -> Conditions:
        """The states at an asset's node, as [situations, its conditions, n + 1]."""
        rungs = self.instance.shape[asset]
        states = np.repeat(at_node(situations, asset)[:, None], rungs, axis=1)
        states[:, :, asset] = np.arange(rungs)
        return states

    @cached_property
    def sample(self) -> Integers:
        """States that the policy meets in the long run."""
        count, start = self._samples or _SAMPLES, warm_up_periods(self.instance)
        runs = play(self.policy, self.instance, _RUNS, self._seed)
        spaced = islice(runs, start, None, _PERIODS_BETWEEN_SAMPLES)
        states = [period.states for period in islice(spaced, -(-count // _RUNS))]
        return np.concatenate(states)[:count]

    def _merits(self, states: Integers) -> Floats:
        if self.solution:
            return -self.solution.q_table(states)
        return as_probabilities(ask(self.policy, self.instance, states), self.instance.num_actions)

    @cached_property
    def _seconds_per_state(self) -> float | None:
        if isinstance(self.policy, TablePolicy):
            return 0.0
        found = None if reset_of(self.policy) else probe(self.policy, self.instance)
        return found.seconds_per_state if found and not found.fault else None


def at_node(conditions: NDArray[np.integer[Any]], node: int) -> Array:
    """The states with these conditions [N, n] and the resource at one node."""
    kind = np.promote_types(conditions.dtype, np.min_scalar_type(-node - 1))
    return np.column_stack([conditions, np.full(len(conditions), node, kind)])
