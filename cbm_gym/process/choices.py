"""The rules as lists, for solvers: what one resource can do, and what all can do together."""

import itertools
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from cbm_gym.model.instance import Instance
from cbm_gym.process import period
from cbm_gym.process.actions import REPAIR, TRAVEL
from cbm_gym.process.period import NO_ASSET, Process, action_costs, build_process
from cbm_gym.process.states import make_states
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_gym.runtime.compiling import kernel


class Place(NamedTuple):
    """Where a resource is, and for how many periods it is at work there."""

    node: int
    periods: int


class Option(NamedTuple):
    """An allowed action of one resource. A repair is one option for each of its durations."""

    action: int
    cost: Floats  # what it adds to D(x), by the asset's condition; infinite for another duration
    asset: int  # which it works on, or `NO_ASSET`
    place: Place  # to which it leads, with this period's work still counted


class Choice(NamedTuple):
    """An option for each resource, for all conditions at once. Configurations go by number."""

    configuration: int
    actions: tuple[int, ...]
    cost: Floats  # it broadcasts over a table of conditions
    repaired: frozenset[int]
    destination: int


class Decided(NamedTuple):
    """For some states with their actions: the period's cost, and each resource's `Option.place`."""

    costs: Floats
    invalid: Flags  # whether any action acts as idle
    nodes: Integers  # [states, k]
    periods: Integers


def places(instance: Instance, *, decided: bool = False) -> list[Place]:
    """All that can occur, in order. Once actions are `decided`, work counts one period more."""
    most = [max(asset.durations) + int(decided) for asset in instance.assets]
    most += [1] * (len(instance.nodes) - len(most))
    return [Place(node, periods) for node, stop in enumerate(most) for periods in range(stop)]


def options(process: Process, place: Place) -> Iterator[Option]:
    """What a resource can do at a place, unless another works on the same asset."""
    alone, state = process._replace(resources=1), np.array([*(0 * process.failed), *place])
    for action in range(TRAVEL + process.first[place.node + 1] - process.first[place.node]):
        if period.is_allowed(alone, state, action):
            asset = period.repaired_asset(alone, state, action)
            node = period.destination(alone, state, action)
            states = state[None] if asset == NO_ASSET else _by_condition(process, state, asset)
            costs = np.array([sum(action_costs(alone, row, action)) for row in states])
            lasts = np.array([period.work_periods(alone, row, action) for row in states])
            for periods in np.unique(lasts).tolist():
                cost = np.where(lasts == periods, costs, np.inf)
                yield Option(action, cost, int(asset), Place(int(node), periods))


def configurations(instance: Instance) -> list[tuple[Place, ...]]:
    """All that can occur, in order: no two resources work on one asset."""
    return list(filter(_apart, itertools.product(places(instance), repeat=instance.num_resources)))


def choices(instance: Instance) -> Iterator[Choice]:
    """Every allowed choice, by configuration and then by actions."""
    process, last = build_process(instance), len(instance.assets) - 1
    offered = {place: list(options(process, place)) for place in places(instance)}
    numbers = {team: number for number, team in enumerate(configurations(instance))}
    for team, number in numbers.items():
        for chosen in itertools.product(*(offered[place] for place in team)):
            actions, _, assets, ends = zip(*chosen, strict=True)
            if _apart(ends):
                # Each cost lies along the axis of its asset.
                costs = [o.cost.reshape(-1, *[1] * min(last - o.asset, last)) for o in chosen]
                later = tuple(Place(node, max(periods - 1, 0)) for node, periods in ends)
                repaired = frozenset(assets) - {NO_ASSET}
                yield Choice(number, actions, reduce(np.add, costs), repaired, numbers[later])


def decide(process: Process, states: Integers, actions: Array) -> Decided:
    """What follows from checked states and actions, before the assets deteriorate."""
    actions = np.array(actions, np.int64, order="C").reshape(len(states), process.resources)
    rows = np.empty(len(states)), np.empty(len(states), bool)
    found = Decided(*rows, np.empty_like(actions), np.empty_like(actions))
    _decide(process, np.ascontiguousarray(states), actions, found)
    return found


def failure_costs(instance: Instance) -> Floats:
    """D(x), as a table of conditions."""
    costs = [asset.downtime * np.eye(asset.failed + 1)[-1] for asset in instance.assets]
    return reduce(np.add.outer, costs)


def repair_costs_of(process: Process, asset: int) -> Floats:
    """What a repair adds to D(x), by the asset's condition."""
    states = _by_condition(process, make_states(0 * process.failed, asset), asset)
    return np.array([sum(action_costs(process, state, REPAIR)) for state in states])


def _apart(team: Iterable[Place]) -> bool:
    working = [place.node for place in team if place.periods]
    return len(set(working)) == len(working)


def _by_condition(process: Process, state: Integers, asset: int) -> Integers:
    states = np.tile(state, (process.failed[asset] + 1, 1))
    states[:, asset] = range(len(states))
    return states


@kernel()
def _decide(process: Process, states: Integers, actions: Integers, found: Decided) -> None:
    """cost = D(x) + Σ_j `action_costs` of resource j, once the actions are settled in place."""
    for row in range(len(states)):
        state, chosen = states[row], actions[row]
        found.invalid[row] = period.settle(process, state, chosen)
        found.costs[row] = period.failure_cost(process, state)
        for j, action in enumerate(chosen):
            repair, downtime, travel = action_costs(process, state, action, j)
            found.costs[row] = repair + (downtime + found.costs[row]) + travel
            found.nodes[row, j] = period.destination(process, state, action, j)
            found.periods[row, j] = period.work_periods(process, state, action, j)
