"""Plain runs of a policy, period after period, without discounting."""

from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.kinds import by_matrix
from cbm_gym.model.lifetime import mean_time_to_failure
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_solvers.exact.solution import Solution
from cbm_solvers.scoring.player import as_player

_LIVES_TO_WARM_UP = 5
_WARM_UP_RANGE = 500, 50_000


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
    """The policy as it is, or that of a `Solution` of this instance."""
    if not isinstance(policy, Solution):
        return policy
    if policy.instance.fingerprint != instance.fingerprint:
        raise InputError("policy: is the solution of another instance; give its .policy instead")
    return policy.policy


def warm_up_periods(instance: Instance) -> int:
    """Long enough for the start state to be forgotten: a few lives of the longest-lived asset."""
    longest = max(filter(np.isfinite, by_matrix(instance.assets, mean_time_to_failure)), default=0)
    cycle = longest + (instance.longest_repair - 1)
    return int(np.clip(_LIVES_TO_WARM_UP * cycle, *_WARM_UP_RANGE))
