"""The two agents that learn with the graph network."""

import copy
import shutil
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from safetensors.torch import load as from_bytes

import cbm_gym
import cbm_solvers
import naive
from cbm_gym import InputError, generators
from cbm_gym.process.actions import action_masks
from cbm_training import load, train
from cbm_training.agents import algorithm
from cbm_training.agents.networks import arrays_of
from cbm_training.graph.playing import GraphPPO
from cbm_training.graph.policy_iteration import PolicyIteration
from cbm_training.runs.shortfalls import ShortfallWarning
from drawn import draw_instance

KEPT = Path(__file__).parents[1] / "fixtures" / "training" / "graph"
WEAR = generators.stepwise_deterioration(4, 0.15)
BRISK = generators.star(3, deterioration=WEAR, discount=0.9, downtime=20)
FROM_A_RULE = {"start": "reactive", "imitation_updates": 50, "duels": 128, "learning_rate": 0.01}
SMALL_ROUNDS = {"num_envs": 128, "batch_size": 512}


def gap(policy, instance):
    return cbm_solvers.score(policy, instance, details=False).gap


def test_paired_rollouts_measure_the_difference_of_q_values():
    banana, kind = cbm_gym.load("banana"), algorithm("policy-iteration")
    instance = banana.replace(assets=banana.assets[1:3], discount=0.9)
    learner = PolicyIteration(
        instance, kind.settings({"duels": 60, "scenarios": 2000, "periods": 80}), 0
    )
    states, masks, costs, transitions = process = naive.enumerate_process(instance)
    actions = np.where(masks, learner.network(torch.from_numpy(states)).detach(), -np.inf).argmax(1)
    q = costs + 0.9 * transitions @ naive.policy_values(instance, np.eye(5)[actions], process)
    learner.experience.compare(arrays_of(learner.network), arrays_of(learner.critic))
    (found,) = learner.experience.rounds
    rows = np.ravel_multi_index(found.states.T, instance.shape)
    expected = q[rows, found.actions[:, 1]] - q[rows, found.actions[:, 0]]
    assert np.abs(expected).max() > 0.5
    measured = found.excess * learner.experience.model.unit
    np.testing.assert_allclose(measured, expected, atol=0.1, rtol=0.1)


@pytest.mark.parametrize(
    ("agent", "steps", "settings", "most"),
    [
        ("policy-iteration", 1_000_000, FROM_A_RULE, 0.01),
        ("graph-ppo", 250_000, SMALL_ROUNDS, 0.05),
    ],
)
def test_an_agent_learns_without_the_solution_and_fits_other_instances(
    agent, steps, settings, most, tmp_path
):
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        patch.setattr("cbm_solvers.exact.solving.method_for", lambda *_: pytest.fail("solved"))
        warnings.simplefilter("error", ShortfallWarning)
        trained = train(BRISK, agent, steps=steps, settings=settings)
    assert gap(trained, BRISK) < most < gap(cbm_solvers.baseline("reactive", BRISK), BRISK) / 4
    trained.save(tmp_path)
    idle = cbm_solvers.baseline("idle", "complete4")
    assert gap(load(tmp_path, "complete4"), "complete4") < gap(idle, "complete4")


def test_graph_ppo_learns_for_a_team_with_long_repairs(tmp_path):
    team = generators.path(4, deterioration=WEAR, discount=0.9, resources=2, repair_periods=2)
    train(team, "graph-ppo", steps=300_000, settings=SMALL_ROUNDS).save(tmp_path)
    sparse = team.replace(assets=team.assets[:2])
    with pytest.raises(InputError, match="cannot occur"):
        load(tmp_path, sparse)([[0, 0, 3, 0, 1, 0]], np.ones((1, 2, sparse.num_actions), bool))
    assert (
        gap(load(tmp_path, team), team) < 0.05 < gap(cbm_solvers.baseline("reactive", team), team)
    )


@pytest.mark.parametrize("seed", [1, 2, 5, 14])
def test_policy_iteration_learns_unseen_instances_from_random_weights(seed):
    instance = naive.random_instance(seed, discount=0.8 if seed > 1 else 0)
    settings = {"start": "", "duels": 128, "batch_size": 128, "learning_rate": 0.01}
    trained = train(instance, "policy-iteration", steps=300_000, settings=settings)
    states, masks, costs, transitions = process = naive.enumerate_process(instance)
    best = np.zeros(len(states))
    for _ in range(100):
        best = np.where(masks, costs + instance.discount * transitions @ best, np.inf).min(axis=1)
    learnt = np.eye(instance.num_actions)[trained(states, masks)]
    ours, random = (
        naive.policy_values(instance, policy, process)
        for policy in (learnt, masks / masks.sum(axis=1, keepdims=True))
    )
    start = np.ravel_multi_index(instance.state(), instance.shape)
    print(seed, best[start], ours[start], random[start])
    assert ours[start] - best[start] < 0.1 * (random[start] - best[start])


def test_the_threads_do_not_change_the_agent(monkeypatch):
    digests = set()
    for threads in "12":
        monkeypatch.setenv("CBM_THREADS", threads)
        digests.add(train(BRISK, "policy-iteration", steps=40_000).manifest.weights_sha256)
    assert len(digests) == 1


@pytest.mark.parametrize("agent", ["policy-iteration", "graph-ppo"])
def test_training_starts_from_the_weights_of_the_generalist(agent):
    trained = train(BRISK, agent, steps=1, settings={"start": "generalist"})
    assert trained.manifest.weights_sha256 == load("generalist", BRISK).manifest.weights_sha256


def test_a_start_of_another_shape_is_imitated_and_an_unknown_one_refused(tmp_path):
    settings = {"width": 16, "imitation_updates": 100}
    assert gap(train(BRISK, "policy-iteration", steps=1, settings=settings), BRISK) < 0.05
    with pytest.raises(InputError, match=r"start: .*did you mean 'generalist'"):
        train(BRISK, "graph-ppo", settings={"start": "generalsit"}, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def small_integers(observations, masks):
    return masks[:, 1].astype(np.int8)


def test_any_policy_can_be_a_start_and_a_run_resumes_without_it(tmp_path, monkeypatch):
    small_integers.network = "not one of torch"
    monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(policy=small_integers))
    monkeypatch.setattr(sys, "path", list(sys.path))
    settings = {"start": "mine:policy", "imitation_updates": 2, "num_envs": 2}
    arguments = {"steps": 64, "settings": settings, "out": tmp_path, "curve_points": 0}
    learn = GraphPPO.learn
    with monkeypatch.context() as patch:
        patch.setattr(GraphPPO, "learn", lambda self, spent: 1 / 0 if spent else learn(self, spent))
        with pytest.raises(ZeroDivisionError):
            train(BRISK, "graph-ppo", **arguments)
    del sys.modules["mine"].policy
    with pytest.warns(UserWarning, match="is not compared with it"):
        assert train(BRISK, "graph-ppo", **arguments).manifest.steps == 64


def test_a_run_that_ends_badly_says_so(monkeypatch):
    def unlearn(self, spent):
        self.network.kind_weight.data.neg_()
        return 1, {}

    monkeypatch.setattr(PolicyIteration, "learn", unlearn)
    with pytest.warns(ShortfallWarning) as caught:
        train(BRISK, "policy-iteration", steps=1)
    reactive, start = (str(warning.message) for warning in caught)
    assert "worse than reactive" in reactive
    assert "worse than its own start, generalist" in start


@pytest.mark.parametrize(
    ("agent", "changes"), [("policy-iteration", {"duels": 16}), ("graph-ppo", {"num_envs": 32})]
)
def test_a_learner_goes_on_from_its_state(agent, changes):
    kind, instance = algorithm(agent), cbm_gym.load("banana")
    first, second = (kind.learner(instance, kind.settings(changes), seed) for seed in (0, 1))
    first.learn(0.5)
    second.restore(copy.deepcopy(first.state()))
    torch.testing.assert_close(second.state(), first.state())
    assert second.learn(0.5)[0] > 0


@pytest.mark.parametrize(
    ("agent", "learner", "settings", "steps"),
    [
        ("policy-iteration", PolicyIteration, {"width": 32, "imitation_updates": 20}, 100_000_000),
        ("graph-ppo", GraphPPO, {"signals": 4, "width": 6}, 1_500_000),
    ],
)
def test_the_same_call_resumes_a_run_of_release_0_1(
    agent, learner, settings, steps, tmp_path, monkeypatch, hasty
):
    path = Path(shutil.copy(KEPT / f"{agent}.safetensors", tmp_path / "checkpoint.safetensors"))
    stored, learn, calls = from_bytes(path.read_bytes()), learner.learn, []

    def finish(self, spent):
        prefix = "module/network." if agent == "graph-ppo" else "module/"
        for name, weight in self.network.state_dict().items():
            assert torch.equal(weight, stored[prefix + name])
        assert torch.equal(self.state()["optimizer/0/mean"], stored["optimizer/0/mean"])
        calls.append(spent)
        if len(calls) == 1:  # so that it is resumed a second time
            raise KeyboardInterrupt
        return learn(self, spent)[0] + steps, {}

    monkeypatch.setattr(learner, "learn", finish)
    with pytest.raises(InputError, match="differs in its settings"):
        train("banana", agent, settings=settings | {"batch_size": 9}, out=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        train("banana", agent, settings=settings, out=tmp_path, curve_points=0)
    train("banana", agent, settings=settings, out=tmp_path, curve_points=0)
    manifest = load(tmp_path, "banana").manifest
    assert manifest.plan.budget.steps == steps
    assert "--set extended=false" in manifest.command


@pytest.mark.parametrize(("name", "cost"), [("banana", 103.1789306), ("grid6", 151.5760250)])
def test_agents_of_release_0_1_keep_their_costs(name, cost):
    found = cbm_solvers.score(load(KEPT / name, name), name, details=False, reference=False)
    assert found.cost == pytest.approx(cost, abs=1e-5)


def test_an_agent_follows_changes_to_its_network(tmp_path):
    agent = load(KEPT / "banana", "banana")
    states = np.random.default_rng(0).integers(agent.instance.shape, size=(50, 5))
    masks = action_masks(agent.instance, states)
    before = agent(states, masks)
    agent.network.kind_weight.data.neg_()
    assert (agent(states, masks) != before).all()
    agent.save(tmp_path)
    assert np.array_equal(load(tmp_path, "banana")(states, masks), agent(states, masks))
    for factor in (1e12, np.nan):
        for weight in agent.network.parameters():
            weight.data *= factor
        with pytest.raises(InputError, match="diverged"):
            agent(states, masks)


def test_drawn_instances_are_varied_and_none_is_built_in():
    generator = np.random.default_rng(0)
    drawn = [draw_instance(generator) for _ in range(60)]
    sizes = sorted(len(instance.assets) for instance in drawn)
    assert sizes[0] < 5 < 80 < sizes[-1]
    assert max(instance.num_actions for instance in drawn) > 20
    assert not any(instance.variants for instance in drawn)
    built_in = {cbm_gym.load(name).fingerprint for name in cbm_gym.BUILT_IN}
    assert built_in.isdisjoint(instance.fingerprint for instance in drawn)


def test_graph_ppo_takes_up_an_action_that_it_had_ruled_out():
    """The fixture is a run that collapsed: it repairs no asset early, with log chances near −70."""
    start = str(KEPT / "collapsed")
    agent = train("banana", "graph-ppo", steps=1_000_000, seed=100, settings={"start": start})
    before, after = (cbm_solvers.score(one, "banana") for one in (load(start, "banana"), agent))
    assert before.breakdown.preventive_share == 0
    assert after.gap < before.gap / 2
