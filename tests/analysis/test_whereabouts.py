import itertools
import math

import networkx
import numpy as np
import pytest

import cbm_gym
import naive
from cbm_gym import Asset, InputError, Instance
from cbm_solvers import ConvergenceError, PolicyError, TooLargeError, analysis, baseline


def cesaro_limit(instance, probabilities):
    """The mean of the first 2^40 distributions from the start, by doubling."""
    transitions = naive.enumerate_process(instance)[3]
    power = np.einsum("sa,sat->st", probabilities, transitions)
    mean = np.eye(len(power))[np.ravel_multi_index(instance.state(), instance.shape)]
    for _ in range(40):
        mean, power = (mean + mean @ power) / 2, power @ power
        power /= power.sum(axis=1, keepdims=True)
    return mean


def table_policy(instance, table):
    return lambda states, masks: table[np.ravel_multi_index(states.T, instance.shape)]


@pytest.mark.parametrize("seed", range(40))
def test_exact_shares_are_the_cesaro_limit(seed):
    """Random tables that seldom repair give chains with periods, traps and several classes."""
    instance, rng = naive.random_instance(seed), np.random.default_rng(seed)
    masks = naive.enumerate_process(instance)[1]
    weights = masks * rng.random(masks.shape)
    weights[:, 1] *= rng.choice([0, 0.5, 1])
    weights /= weights.sum(axis=1, keepdims=True)
    table = weights if seed % 4 == 0 else weights.argmax(axis=1)
    probabilities = table if table.ndim == 2 else np.eye(instance.num_actions)[table]
    limit, nodes = cesaro_limit(instance, probabilities), len(instance.nodes)
    time = limit.reshape(-1, nodes).sum(axis=0)
    found = analysis.whereabouts(table_policy(instance, table), instance)
    assert found.method == "exact"
    assert found.time == pytest.approx(time, abs=1e-6)
    idle = (limit * probabilities[:, 0]).reshape(-1, nodes).sum(axis=0)
    assert found.idle == pytest.approx(idle, abs=1e-6)
    assert found.never_visited == tuple(np.array(instance.nodes)[time < 1e-7])


@pytest.mark.parametrize(
    ("method", "rate"), [("exact", 0.1), ("exact", 1e-3), ("exact", 1e-5), ("simulation", 0.1)]
)
def test_a_periodic_class_and_a_trap_keep_their_weights(method, rate):
    """The asset ends in condition 1 or 2. The resource then shuttles on a–b, or rests at c."""
    matrix = [[1 - rate, 0.3 * rate, 0.7 * rate], [0, 1, 0], [0, 0, 1]]
    edges = [("s", "a"), ("a", "b"), ("s", "c")]
    instance = Instance(assets=[Asset("s", matrix, 1, 1)], edges=edges, travel=1, discount=0.9)
    table = np.array([[0, 0, 0, 0], [2, 3, 2, 0], [3, 0, 0, 0]]).ravel()
    found = analysis.whereabouts(table_policy(instance, table), instance, method=method, periods=50)
    error = 2 * found.half_width + 1e-6
    assert found.time == pytest.approx([0, 0.15, 0.15, 0.7], abs=error)
    assert found.idle == pytest.approx([0, 0, 0, 0.7], abs=error)
    assert found.never_visited == ("s",)


@pytest.mark.parametrize("name", ["optimal", "random"])
def test_simulated_shares_agree_with_exact_ones(name):
    policy = baseline(name, "banana")
    exact = analysis.whereabouts(policy, "banana")
    simulated = analysis.whereabouts(policy, "banana", method="simulation", periods=2000)
    assert 0 < simulated.half_width < 0.005
    assert simulated.time == pytest.approx(exact.time, abs=2 * simulated.half_width)
    assert simulated.idle == pytest.approx(exact.idle, abs=2 * simulated.half_width)


def test_a_policy_with_a_memory_and_a_large_instance_are_simulated():
    short = {"runs": 4, "periods": 100, "warm_up": 0}
    patrol, idle = baseline("patrol", "banana"), baseline("idle", "hornsrev")
    assert analysis.whereabouts(patrol, "banana", **short).method == "simulation"
    assert len(analysis.whereabouts(idle, "hornsrev", **short).never_visited) == 79
    with pytest.raises(PolicyError, match="state alone"):
        analysis.whereabouts(patrol, "banana", method="exact")
    with pytest.raises(TooLargeError):
        analysis.whereabouts(idle, "hornsrev", method="exact")
    with pytest.raises(InputError, match="runs: must be a whole number of 2 or more"):
        analysis.whereabouts(patrol, "banana", runs=1)


@pytest.mark.parametrize("name", ["banana", "grid8", "abilene", "complete4"])
def test_centralities_agree_with_listing_all_shortest_paths(name):
    instance = cbm_gym.load(name)
    nodes, assets = range(len(instance.nodes)), range(len(instance.assets))
    graph = networkx.Graph((u, int(v)) for u in nodes for v in instance.graph.around(u))
    through = np.zeros(len(nodes))
    for pair in itertools.combinations(assets, 2):
        paths = list(networkx.all_shortest_paths(graph, *pair))
        for path in paths:
            through[path[1:-1]] += 1 / len(paths)
    sums = [sum(networkx.shortest_path_length(graph, n, a) for a in assets) for n in nodes]
    found = analysis.centrality(instance)
    assert found.closeness == pytest.approx(1 / np.array(sums))
    assert found.betweenness == pytest.approx(through / math.comb(len(assets), 2))


def test_ties_in_closeness_are_settled_by_betweenness():
    assert analysis.centrality("banana").ranks.tolist() == [6, 6, 6, 6, 1, 3, 3, 3, 1]


def test_the_fit_of_idling_to_centrality():
    banana = cbm_gym.load("banana")

    def fit(idle):
        return analysis.idling_fit(analysis.Whereabouts(banana, idle, idle, 0, "exact"))

    central = fit(np.array([0, 0, 0, 0, 3, 1, 1, 1, 3]) / 10)
    assert (central.most_central, central.favourite_rank) == (("l1", "l5"), 1)
    assert central.share_at_most_central == pytest.approx(2 / 3)
    assert central.betweenness_correlation == pytest.approx(1)
    assert fit(np.array([1, 1, 1, 1, 0, 0, 0, 0, 0]) / 4).closeness_correlation == pytest.approx(-1)
    assert fit(np.zeros(9)).favourite is None


def giving_up(chance_of_waking):
    """Optimal, but it idles at the first node in the rare event that all assets are failed."""
    wear = 0.98 * np.eye(4) + 0.02 * np.eye(4, k=1)
    wear[-1, -1] = 1
    instance = cbm_gym.generators.complete(5, deterioration=wear, repair=2, downtime=10, travel=0.5)
    best = baseline("optimal", instance)

    def policy(states, masks):
        chances = np.eye(instance.num_actions)[best(states)]
        failed = (states[:, :5] == 3).all(axis=1)
        chances[failed] *= chance_of_waking
        chances[failed, np.where(states[failed, 5] == 0, 0, 2)] += 1 - chance_of_waking
        return chances

    return policy, instance


def test_a_trap_takes_all_the_time_however_rarely_it_is_met():
    found = analysis.whereabouts(*giving_up(0))
    assert (found.method, found.idle.tolist()) == ("exact", pytest.approx([1, 0, 0, 0, 0]))


def test_a_class_that_hardly_mixes_is_not_called_exact():
    policy, instance = giving_up(1e-30)
    with pytest.raises(ConvergenceError, match="mixes too slowly"):
        analysis.whereabouts(policy, instance, method="exact")
    with pytest.warns(UserWarning, match="mixes too slowly.*simulated"):
        assert analysis.whereabouts(policy, instance, runs=2, periods=9).method == "simulation"
