"""The priced groups against a dense solver that shares no code with them."""

import numpy as np
import pytest

import naive
from cbm_gym import Asset, Instance
from cbm_solvers.bounds import response
from cbm_solvers.bounds.budget import WorkTimes
from cbm_solvers.bounds.grouping import (
    Group,
    Prices,
    divide,
    overcharge,
    price_group,
    separations,
    whole_cover,
)
from cbm_solvers.bounds.proof import least_cost


def random_prices(instance, rng, layers, horizon):
    assets, slots = len(instance.assets), WorkTimes(instance).slots
    conditions = max(instance.shape[:-1]) if layers > 1 else 0
    shapes = ((layers, assets, rows, slots) for rows in (horizon + 1, conditions))
    return Prices(*(rng.normal(scale=0.3, size=shape) for shape in shapes))


def proven(instance, prices, group):
    return least_cost(price_group(instance, prices, group), 1e-7, lambda: None)


def dense_least_cost(instance, prices, group):
    """The other assets stay where they are, but cost nothing and never matter."""
    layer, members = group
    ghosts = [
        asset if i in members else Asset(asset.node, np.eye(2), 0, 0)
        for i, asset in enumerate(instance.assets)
    ]
    share = len(members) / len(ghosts)
    alone = instance.replace(assets=ghosts, travel=instance.travel * share)
    states, masks, costs, transitions = naive.enumerate_process(alone)
    first_slots = np.cumsum([0, *(2 + instance.graph.degrees)])
    slots = np.where(masks, first_slots[states[:, -1:]] + np.arange(masks.shape[1]), 0)
    costs = np.where(masks, costs / prices.layers, np.inf)
    if prices.layers > 1:
        costs += sum(prices.by_condition[layer, i][states[:, [i]], slots] for i in members)
    *early, steady = (costs + row[slots] for row in prices.by_period[layer, members].sum(axis=0))
    values = np.zeros(len(states))
    for cost in [steady] * 300 + early[::-1]:
        values = (cost + instance.discount * (transitions @ values)).min(axis=1)
    return values[np.ravel_multi_index(alone.state(), alone.shape)]


@pytest.mark.parametrize(("layers", "horizon"), [(1, 0), (1, 4), (2, 0), (3, 2)])
@pytest.mark.parametrize("seed", range(3))
def test_a_group_is_solved_closely_and_from_below(seed, layers, horizon):
    instance = naive.random_instance(seed, assets=3, discount=0.9)
    prices = random_prices(instance, np.random.default_rng(seed), layers, horizon)
    group = Group(layers - 1, [2, 0])
    truth = dense_least_cost(instance, prices, group)
    assert truth - 1e-5 <= proven(instance, prices, group) <= truth + 1e-11


@pytest.mark.parametrize("layers", [1, 2])
def test_a_loose_tolerance_errs_on_the_safe_side(layers):
    instance = naive.random_instance(5, assets=3, discount=0.9)
    prices, group = random_prices(instance, np.random.default_rng(0), layers, 2), Group(0, [0, 1])
    rough = least_cost(price_group(instance, prices, group), 100.0, lambda: None)
    assert rough <= dense_least_cost(instance, prices, group) + 1e-11


@pytest.mark.parametrize("seed", range(12))
def test_any_prices_give_a_valid_bound_once_their_overcharge_is_taken_off(seed):
    instance, rng = naive.random_instance(seed, assets=3), np.random.default_rng(seed)
    layers = 1 + seed % 2
    prices = Prices(*(part + 5 for part in random_prices(instance, rng, layers, seed % 3)))
    cover = divide(whole_cover(3, layers), 2, separations(instance))
    total = sum(proven(instance, prices, group) for group in cover)
    start = np.ravel_multi_index(instance.state(), instance.shape)
    optimum = naive.optimal_q_values(instance)[start].min()
    assert total - overcharge(prices) / (1 - instance.discount) <= optimum


@pytest.mark.parametrize("seed", range(3))
def test_a_copy_s_usage_is_the_slope_of_its_least_cost(seed):
    instance, rng = naive.random_instance(seed, assets=3, discount=0.9), np.random.default_rng(seed)
    prices, group = random_prices(instance, rng, 1, 3), Group(0, [0, 1, 2][seed:])
    priced = price_group(instance, prices, group)
    copy, usage = response.new_subproblem(priced, 1.0), np.zeros(priced.costs.shape)
    scratch = response.new_scratch(len(copy.values), usage.shape[1], len(copy.downtime), 3)
    response.respond(copy, scratch, priced.costs, np.full(4, 1e-9), 300, usage)

    direction = rng.normal(size=usage.shape)
    nudged = Prices(prices.by_period.copy(), prices.by_condition)
    nudged.by_period[0, 2] += 1e-4 * direction
    slope = (proven(instance, nudged, group) - proven(instance, prices, group)) / 1e-4
    periods = 0.9 ** np.arange(4) / [1, 1, 1, 1 - 0.9]
    assert slope == pytest.approx(periods @ (usage * direction).sum(axis=1), abs=0.01)


def test_every_layer_is_a_partition_into_near_assets():
    chain = [[0.9, 0.1], [0, 1]]
    line = Instance(
        assets=[Asset(node, chain, 1, 1) for node in (0, 8, 1, 9, 2, 10)],
        edges=[(node, node + 1) for node in range(10)],
        travel=1,
        discount=0.9,
    )
    cover = divide(whole_cover(6, 2), 3, separations(line))
    first, second = (sorted(g.assets for g in cover if g.layer == layer) for layer in (0, 1))
    assert first == [[0, 2, 4], [1, 3, 5]]
    assert sorted(np.concatenate(second)) == list(range(6))
