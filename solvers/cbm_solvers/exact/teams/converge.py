"""Solving a team's instance: what that needs, and the iteration."""

import math
from typing import NamedTuple

from cbm_gym import Instance
from cbm_gym.process.states import condition_counts
from cbm_solvers.exact.iteration import Iterate, Watcher, settle_values
from cbm_solvers.exact.needs import BEYOND_ANY_MACHINE
from cbm_solvers.exact.teams.backup import TeamBellman
from cbm_solvers.runtime.cache import Entry
from cbm_solvers.runtime.memory import available_memory
from cbm_solvers.runtime.simd import LANES
from cbm_solvers.runtime.threads import thread_count

_MOST_WORK_UNASKED = 4 * 10**8  # edges of the graph times rows: a second or less for a backup
_BYTES_PER_EDGE_AND_RESOURCE = 48  # while the graph is built


class TeamSize(NamedTuple):
    """Nothing large is allocated to find these."""

    states: int
    work: int  # of one backup, at most
    memory: int  # the least that a solve needs


def count_states(instance: Instance, *, ordered: bool, decided: bool = False) -> int:
    """The size of a `Numbering`."""
    return _count(instance, instance.num_resources, ordered, decided, with_conditions=True)


def team_size(instance: Instance) -> TeamSize:
    """What the solver has to handle."""
    team, states = instance.num_resources, count_states(instance, ordered=False)
    if states > BEYOND_ANY_MACHINE or not has_codes(instance, ordered=False):
        return TeamSize(
            states, max(states, BEYOND_ANY_MACHINE), 24 * max(states, BEYOND_ANY_MACHINE)
        )
    levels = [
        _count(instance, j, False, True) * _count(instance, team - j, False, False)
        for j in range(team + 1)
    ]
    options = 3 + math.ceil(instance.graph.degrees.mean())
    building = _BYTES_PER_EDGE_AND_RESOURCE * (team + 1) * options * max(levels)
    graph = (12 * options + 8 * LANES * thread_count()) * sum(levels)
    tables = (8 + team) * states + 16 * count_states(instance, ordered=False, decided=True)
    rows = max(math.prod(condition_counts(instance)), LANES)
    return TeamSize(states, rows * options * sum(levels[:-1]), building + graph + tables)


def has_codes(instance: Instance, *, ordered: bool) -> bool:
    """Whether 64 bits hold the code of any configuration, and of any partial choice."""
    count = len(instance.nodes) + sum(max(asset.durations) for asset in instance.assets)
    team, half = instance.num_resources, -(-instance.num_resources // 2)
    return (count**team if ordered else math.comb(count + half, half) ** 2) < 2**63


def is_team_enumerable(instance: Instance) -> bool:
    """Whether to solve the instance when the user has not said so."""
    _, work, memory = team_size(instance)
    return work <= _MOST_WORK_UNASKED and 4 * memory <= available_memory()


def converge_team(instance: Instance, tolerance: float, current: Iterate, watch: Watcher) -> Entry:
    """The values and actions of the states with sorted places."""
    bellman = TeamBellman(instance)
    start = int(bellman.transition.states.indices_of(instance.state()[None])[0])
    proof = settle_values(bellman, current, tolerance, watch, ties=True, start=start)
    arrays = {"team_values": current.point, "team_actions": bellman.actions(proof.margin)}
    return {"error_bound": proof.error_bound}, arrays


def _count(
    instance: Instance, team: int, ordered: bool, decided: bool, with_conditions: bool = False
) -> int:
    """The configurations of so many resources, or their states."""
    ways = [1] + [0] * team  # by how many assets are under repair
    for asset in instance.assets:
        free, timers = (
            asset.failed + 1 if with_conditions else 1,
            max(asset.durations) - 1 + decided,
        )
        ways = [free * now + timers * fewer for now, fewer in zip(ways, [0, *ways], strict=False)]
    nodes = len(instance.nodes)
    return sum(
        count * math.perm(team, j) * nodes ** (team - j)
        if ordered
        else count * math.comb(nodes + team - j - 1, team - j)
        for j, count in enumerate(ways)
    )
