import numpy as np
import pytest

import naive
from cbm_gym import Asset, Instance
from cbm_solvers.bounds.workload import shortest_trips, workload_bounds


def best(instance):
    return max(workload_bounds(instance, 0.03, lambda: None))


@pytest.mark.parametrize("seed", range(30))
def test_it_never_exceeds_the_optimum(seed):
    instance = naive.random_instance(seed)
    start = np.ravel_multi_index(instance.state(), instance.shape)
    assert best(instance) <= naive.optimal_q_values(instance)[start].min()


def test_it_is_exact_for_a_lone_asset():
    instance = naive.random_instance(3, assets=1, nodes=1, discount=0.99)
    optimum = naive.optimal_q_values(instance)[instance.assets[0].condition].min()
    assert best(instance) == pytest.approx(optimum, rel=1e-9)


def test_it_sees_that_one_resource_cannot_keep_up():
    """Each repair saves one period of downtime, and the resource makes one in two periods."""
    assets = [Asset(node, [[0, 1], [0, 1]], 0, 1, condition=1) for node in range(6)]
    edges = [(node, (node + 1) % 6) for node in range(6)]
    ring = Instance(assets=assets, edges=edges, travel=0, discount=0.99)
    optimum = 6 / (1 - 0.99) - 0.99 / (1 - 0.99**2)
    assert 0.95 * optimum < best(ring) <= optimum


@pytest.mark.parametrize("seed", range(10))
def test_trips_are_from_the_nearest_other_asset_or_the_start(seed):
    instance = naive.random_instance(seed, assets=3, nodes=15)
    places = {0, 1, 2, instance.state()[-1]}
    distances = instance.graph.distances(range(3))
    nearest = [min(distances[asset, place] for place in places - {asset}) for asset in range(3)]
    assert shortest_trips(instance).tolist() == nearest
