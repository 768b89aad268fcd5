"""The rules do what their descriptions say, on built-in and unseen instances."""

import tracemalloc

import numpy as np
import pytest

import cbm_gym
import naive
from cbm_gym import InputError
from cbm_gym.process import scenarios
from cbm_gym.process.actions import action_masks
from cbm_gym.process.scenarios import draw_scenarios, most_scenario_periods
from cbm_solvers import BASELINES, baseline, compare, score
from cbm_solvers.heuristics.families import FAMILIES, estimate_costs
from cbm_solvers.heuristics.playing import Heuristic
from cbm_solvers.heuristics.survey import Survey


def untuned(name, instance, **parameters):
    survey = Survey(instance)
    return Heuristic(
        name, instance, parameters, survey.process, FAMILIES[name].build(survey, parameters)
    )


def heads_for(policy, conditions, node):
    instance = policy.instance
    state = instance.state(conditions, node)
    (action,) = policy(state[None])
    return ["idle", "repair", *(instance.nodes[b] for b in instance.graph.around(state[-1]))][
        action
    ]


def test_reactive_goes_to_the_nearest_failure():
    policy = baseline("reactive", "banana")
    assert heads_for(policy, (3, 0, 0, 3), "l4") == "l5"
    assert heads_for(policy, (3, 2, 0, 0), "2") == "l1"
    assert heads_for(policy, (3, 2, 0, 0), "1") == "repair"
    assert heads_for(policy, (2, 2, 2, 2), "1") == "idle"


def test_threshold_repairs_on_the_way_and_rests_in_the_centre():
    path = cbm_gym.load("banana").replace(
        edges=[(1, 2), (2, "c"), ("c", 3), (3, 4), ("c", "x")], start=1, positions={}
    )
    policy = untuned("threshold", path, threshold=1, proximal_threshold=2 / 3)
    assert heads_for(policy, (3, 2, 0, 0), "2") == "repair"
    assert heads_for(policy, (3, 1, 0, 0), "2") == "1"
    assert heads_for(policy, (2, 0, 0, 0), "x") == "c"
    assert heads_for(policy, (2, 0, 0, 0), "2") == "idle"


def test_patrol_walks_a_shortest_round(hasty):
    instance = cbm_gym.load("banana")
    policy, state, visits = baseline("patrol", instance), instance.state(), []
    policy.reset(1)
    for _ in range(3 + 16 * 2):
        (action,) = policy(state[None])
        state[-1] = instance.graph.around(state[-1])[action - 2]
        visits.append(state[-1])
    assert visits[3:19] == visits[19:]
    assert set(visits[3:19]) >= {0, 1, 2, 3}


@pytest.mark.parametrize("seed", range(8))
def test_every_baseline_acts_on_unseen_instances(hasty, seed):
    instance = naive.random_instance(seed, discount=[0, 0.9][seed > 0])
    states = naive.enumerate_process(instance)[0]
    masks = action_masks(instance, states)
    for name in (*BASELINES, "rollout-patrol"):
        answers = baseline(name, instance)(states, masks)
        chosen = answers > 0 if answers.ndim == 2 else np.eye(masks.shape[1], dtype=bool)[answers]
        assert not (chosen & ~masks).any()


@pytest.mark.parametrize("seed", range(4))
def test_the_tuners_simulator_agrees_with_the_exact_cost(seed):
    instance = naive.random_instance(seed + 20, assets=3, triangular=False, discount=0.9)
    survey, policy = Survey(instance), untuned("reactive", instance)
    rng = np.random.default_rng(0)
    (found,) = estimate_costs(FAMILIES["reactive"], survey, [{}], 20, rng)
    assert found == pytest.approx(score(policy, instance).cost, rel=0.04)


def test_tuning_is_reproducible_at_any_thread_count(hasty, monkeypatch):
    monkeypatch.setenv("CBM_CACHE_DIR", "off")
    found = []
    for threads in "13":
        monkeypatch.setenv("CBM_THREADS", threads)
        found.append(baseline("index", "grid6").parameters)
    assert found[0] == found[1]


def test_index_is_near_the_optimum_and_rollout_nearer():
    index, rollout = (
        score(baseline(name, "banana"), "banana", details=False).gap
        for name in ("index", "rollout")
    )
    assert rollout < index < 0.025


def test_terminal_values_are_those_of_release_0_1():
    """They rest on a seed, and steer every rollout."""
    released = [51.72333867656655, 77.84623699806492, 110.5581129364149, 178.32483685527276]
    assert baseline("rollout-reactive", "banana").terminal[0] == pytest.approx(released, rel=1e-9)


def test_rollout_improves_a_tour(hasty):
    instance = cbm_gym.load("banana").replace(discount=0.9)
    policies = (baseline(name, instance) for name in ("rollout-patrol", "patrol"))
    found = compare(*policies, instance, episodes=48)
    assert found.difference + found.half_width < 0


def test_scenarios_stay_short_when_every_draw_matters(monkeypatch):
    monkeypatch.setattr(scenarios, "_MOST_DRAWS", 1000)
    ageing = cbm_gym.generators.path(4, deterioration=[[0, 1], [0, 1]])
    drawn = draw_scenarios(ageing, most_scenario_periods(ageing), np.random.default_rng(0))
    assert len(drawn.draw) == 1000


@pytest.mark.parametrize(
    ("name", "instance"),
    [("index", "banana-alerts"), ("reactive", "grid6-team"), ("rollout-patrol", "banana")],
)
def test_memory_stays_flat_over_many_batches(hasty, name, instance):
    policy, instance = baseline(name, instance), cbm_gym.load(instance)

    def arrays_held_after(batches):
        for batch in range(batches):
            policy(np.tile(instance.state(), (1 + batch % 3, 1)))
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        return sum(
            trace.size for trace in tracemalloc.take_snapshot().filter_traces([arrays]).traces
        )

    policy(instance.state()[None])  # compiles
    tracemalloc.start()
    first, later = arrays_held_after(3), arrays_held_after(30)
    tracemalloc.stop()
    assert later == first


def test_bad_names_and_observations_are_refused():
    with pytest.raises(InputError, match="did you mean 'index'"):
        baseline("indx", "banana")
    for observations in ([[0, 0, 0, 4, 0]], [[0, 0, 0, 0, -1]], [[0, 0, 0]], [[0.5, 0, 0, 0, 0]]):
        with pytest.raises(InputError, match="observations"):
            baseline("reactive", "banana")(np.array(observations))
