"""The layout of a state: `[x_1, …, x_n]`, then the resources' *configuration*.

That is `[node_1, …, node_k]`, followed by `[busy_1, …, busy_k]` if a repair can last more than one
period. `Instance.shape` gives the ranges. One resource's node and busy periods are its *place*.

Array code takes a state apart through this module, and kernels through `period`.
Functions take one state or a batch of them, as NumPy arrays or as tensors, and return views.
Tables over states have the shape `instance.shape`, and a state's *index* is its place in one.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym.model import checks
from cbm_gym.model.errors import InputError, check_choice
from cbm_gym.model.instance import Instance
from cbm_gym.runtime.arrays import Array, Integers

Options = Mapping[str, Any] | Sequence[Mapping[str, Any]]  # for all copies, or for each
OPTIONS = ("conditions", "node", "busy", "random")

STATES_PER_BATCH = 2**13


def conditions_of(instance: Instance, states: Any) -> Any:
    """Each asset's condition."""
    return states[..., : len(instance.assets)]


def nodes_of(instance: Instance, states: Any) -> Any:
    """The resource's node number, or for a team each one's: the shape is that of the actions."""
    first, team = len(instance.assets), instance.num_resources
    return states[..., first : first + team] if team > 1 else states[..., first]


def places_of(instance: Instance, states: Array) -> tuple[Integers, Integers]:
    """Each resource's node and its busy periods, both as [..., k], for any instance."""
    places, team = states[..., len(instance.assets) :], instance.num_resources
    busy = places[..., team:] if instance.longest_repair > 1 else 0 * places
    return places[..., :team], busy


def make_states(conditions: Array, nodes: ArrayLike) -> Integers:
    """States of the article's model, from conditions [..., n] and nodes, which are broadcast."""
    batch = np.broadcast(conditions[..., 0], nodes).shape
    states = np.empty((*batch, conditions.shape[-1] + 1), int)
    states[..., :-1], states[..., -1] = conditions, nodes
    return states


def team_states(instance: Instance, conditions: Any, nodes: Any, busy: Any) -> Any:
    """States of any instance, from conditions [..., n] and what `places_of` gives."""
    parts = [conditions, nodes, busy] if instance.longest_repair > 1 else [conditions, nodes]
    return conditions.__array_namespace__().concatenate(parts, axis=-1)


def random_states(instance: Instance, count: int, rng: np.random.Generator) -> Integers:
    """States drawn uniformly from those in which no resource is busy."""
    states = rng.integers(instance.shape, size=(count, len(instance.shape)))
    places_of(instance, states)[1][:] = 0
    return states


def condition_counts(instance: Instance) -> tuple[int, ...]:
    """How many conditions each asset has."""
    return instance.shape[: len(instance.assets)]


def all_states(instance: Instance) -> Iterator[tuple[slice, Integers]]:
    """Every state in order, in batches: their indices, and the states."""
    for start in range(0, instance.num_states, STATES_PER_BATCH):
        stop = min(start + STATES_PER_BATCH, instance.num_states)
        columns = np.unravel_index(np.arange(start, stop), instance.shape)
        yield slice(start, stop), np.stack(columns, axis=1)


def are_drawn(options: Options, random: bool) -> bool | list[bool]:
    """Whether `start_states` draws the conditions: for all copies, or for each."""
    if not isinstance(options, Mapping):
        return [bool(are_drawn(of_copy, random)) for of_copy in options]
    return bool(options.get("random", random)) and options.get("conditions") is None


def start_states(
    instance: Instance, count: int, options: Options, random: bool, rng: np.random.Generator
) -> Integers:
    """`count` states. What `options` leave open is the instance's start, or is drawn uniformly."""
    if not isinstance(options, Mapping):
        if len(options) != count:
            raise InputError(f"options: there are {len(options)}, for {count} copies")
        return np.concatenate([start_states(instance, 1, one, random, rng) for one in options])
    for key in options:
        check_choice("options", key, OPTIONS)
    conditions, node = options.get("conditions"), options.get("node")
    states = np.tile(instance.state(conditions, node, options.get("busy", 0)), (count, 1))
    if options.get("random", random):
        if places_of(instance, states)[1].any() and (conditions is None or node is None):
            raise InputError("options: busy: needs conditions and node too, or no random start")
        drawn = random_states(instance, count, rng)
        if conditions is None:
            conditions_of(instance, states)[:] = conditions_of(instance, drawn)
        if node is None:
            nodes_of(instance, states)[:] = nodes_of(instance, drawn)
    return states


def checked_observations(observations: ArrayLike, shape: tuple[int, ...]) -> Integers:
    """Observations as a new or unchanged C-ordered array, safe for a kernel to index with."""
    states = np.asarray(observations)
    if states.ndim != 2 or states.shape[1] != len(shape):
        raise InputError(
            f"observations: must have the shape [N, {len(shape)}], not {list(states.shape)}; "
            "is the policy for another instance?"
        )
    whole = np.ascontiguousarray(states, np.int64)
    inside = whole.view(np.uint64) < np.array(shape, np.uint64)  # negative numbers become huge
    if not inside.all() or not (whole is states or (whole == states).all()):
        raise InputError("observations: hold a condition or node that the instance does not have")
    return whole


def possible_states(instance: Instance, observations: ArrayLike) -> Integers:
    """`checked_observations` of states. Busy resources must be at repairs that can be under way."""
    states = checked_observations(observations, instance.shape)
    nodes, busy = places_of(instance, states)
    rows, resources = busy.nonzero()
    at = nodes[rows, resources]
    longest = np.ones(len(instance.nodes), int)
    longest[: len(instance.assets)] = [max(asset.durations) for asset in instance.assets]
    wrong = busy[rows, resources] >= longest[at]
    wrong |= states[rows, np.minimum(at, len(instance.assets) - 1)] > 0
    wrong |= ((nodes[rows] == at[:, None]) & (busy[rows] > 0)).sum(axis=1) > 1
    for row in rows[wrong][:1]:
        names = [instance.nodes[node] for node in nodes[row]]
        with checks.within(f"observations: {states[row].tolist()} cannot occur", InputError):
            instance.state(conditions_of(instance, states[row]), names, busy[row])
    return states


def state_indices(observations: ArrayLike, shape: tuple[int, ...]) -> Integers:
    """The flat index of each observation."""
    return checked_observations(observations, shape) @ np.cumprod([1, *shape[:0:-1]])[::-1]
