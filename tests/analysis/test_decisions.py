import collections
import math

import numpy as np
import pytest

import cbm_gym
import naive
from cbm_gym import Asset, Instance
from cbm_solvers import analysis, baseline, solve


def optimal_actions(instance):
    q = naive.optimal_q_values(instance).reshape(*instance.shape, -1)
    return q <= q.min(axis=-1, keepdims=True) + 1e-7


def test_early_and_proximal_maintenance_on_banana(banana):
    first = analysis.thresholds(*banana)["1"]
    early, proximal = first.early.tolist(), first.proximal.tolist()
    assert first.alone == first.fleet[0] == 3
    assert [2, 0, 0, 2] in early
    assert [2, 0, 0, 2] not in proximal
    assert [2, 0, 0, 3] in proximal


@pytest.mark.parametrize("seed", range(15))
def test_thresholds_agree_with_a_plain_search(seed):
    instance = naive.random_instance(seed, discount=0.9)
    best, graph = optimal_actions(instance), instance.graph
    found = analysis.thresholds(solve(instance, 1e-9), instance)
    for i, asset in enumerate(instance.assets):
        alone = optimal_actions(Instance(assets=[asset], travel=0, discount=0.9))[:, 0, 1]
        threshold = min(np.flatnonzero(alone), default=math.inf)
        repairs = [x for x in np.ndindex(instance.shape[:-1]) if best[x][i, 1]]
        early = {x for x in repairs if x[i] < threshold}
        ways = [(b, 2 + graph.around(b).tolist().index(i)) for b in graph.around(i)]
        proximal = {x for x in early if ways and not any(best[x][way] for way in ways)}
        ours = found[asset.node]
        assert ours.alone == threshold
        assert set(map(tuple, ours.early.tolist())) == early
        assert set(map(tuple, ours.proximal.tolist())) == proximal
        for others, fleet in zip(ours.situations, ours.fleet, strict=True):
            own = [x[i] for x in repairs if (np.delete(x - others, i) == 0).all()]
            assert fleet == min(own, default=math.inf)


def test_thresholds_of_a_policy_on_a_large_instance():
    def from_one(states, masks):
        return 1 * (states[np.arange(len(states)), states[:, -1]] >= 1)

    found = analysis.thresholds(from_one, "lillgrund", samples=8)
    assert len(found) == 48
    assert all(a.fleet.tolist() == [1] * 8 and not a.exhaustive for a in found.values())
    assert found["t7"].early_share == 1
    assert len(found["t7"].proximal) == len(found["t7"].early) > 0


def test_decisions_show_ties_and_values(banana):
    found = analysis.decisions(*banana, [3, 3, 3, 3])
    nodes = found.instance.nodes
    assert found.actions[nodes.index("l3")] == (2, 3)
    assert found.actions[0] == (1,)
    assert found.values[nodes.index("l1")] == pytest.approx(468.991442)
    assert analysis.decisions(banana[0].policy, "banana").values is None


def test_cheap_travel_draws_the_resource_to_the_centre_and_dear_travel_does_not():
    (free,), (dear,) = analysis.positioning("banana", [0, 5], levels=[1])
    assert free.idling_nodes == ("l3",)
    assert {"1", "2", "3", "4"} <= set(dear.idling_nodes)
    assert dear.values.argmin() < 4


def test_positioning_values_any_policy():
    ((idle,),) = analysis.positioning("banana", [2], levels=[0], policy="idle")
    assert idle.values == pytest.approx(1816.140325)
    assert idle.instance.travel == 2


@pytest.mark.parametrize("seed", range(6))
def test_pursuit_agrees_with_a_plain_count(seed):
    instance = naive.random_instance(seed, assets=3, nodes=5, discount=0.9)
    best, graph, counts = optimal_actions(instance), instance.graph, collections.Counter()
    distances = graph.distances(range(3))
    for *x, node in np.ndindex(instance.shape):
        wear = [x[i] / asset.failed for i, asset in enumerate(instance.assets)]
        worst, chosen = int(np.argmax(wear)), best[*x, node]
        if wear.count(max(wear)) == 1 and worst != node:
            reached = [b for k, b in enumerate(graph.around(node)) if chosen[2 + k]]
            closer = any(distances[worst, b] < distances[worst, node] for b in reached)
            counts[[closer, chosen[1], chosen[0], True].index(True)] += 1
    found = analysis.pursuit(solve(instance, 1e-9), instance)
    shares = found.approaches, found.repairs_another, found.idles, found.moves_otherwise
    assert found.states == counts.total()
    assert shares == pytest.approx([counts[kind] / counts.total() for kind in range(4)])


def test_a_lone_asset_has_nothing_to_pursue_and_no_early_repairs():
    asset = Asset("a", cbm_gym.generators.stepwise_deterioration(), [1, 1, 1, 30], 2)
    instance = Instance(assets=[asset], travel=0, discount=0.99)
    found = analysis.thresholds(solve(instance), instance)["a"]
    assert (found.alone, found.fleet.tolist(), len(found.early)) == (2, [2], 0)
    assert analysis.pursuit(solve(instance), instance).states == 0


def test_episodes_follow_the_process_and_share_their_luck():
    instance = naive.random_instance(3, assets=2)
    _, _, costs, transitions = naive.enumerate_process(instance)
    played = analysis.episode(baseline("random", instance), instance, seed=5)
    states = np.ravel_multi_index(played.states.T, instance.shape)
    assert played.states[0].tolist() == instance.state().tolist()
    assert played.costs == pytest.approx(costs[states, played.actions])
    assert transitions[states[:-1], played.actions[:-1], states[1:]].all()

    def roams(states, masks):
        return masks * (np.arange(masks.shape[1]) == 2)

    idle, moving = (analysis.episode(p, "banana") for p in (baseline("idle", "banana"), roams))
    assert (idle.states[:, :-1] == moving.states[:, :-1]).all()
    assert (moving.actions == 2).all()
