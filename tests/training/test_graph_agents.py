"""The graph network, its compiled twin, and the two agents that use it."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from safetensors.torch import load as from_bytes
from sb3_contrib import MaskablePPO

import cbm_gym
import cbm_solvers
import naive
from cbm_gym.instances.catalog import EXACT_TIER, LARGE_TIER
from cbm_gym.process.period import build_process
from cbm_training import load, train
from cbm_training.agents import algorithm
from cbm_training.agents.tensors import to_bytes
from cbm_training.benchmark import read_records
from cbm_training.graph import GraphNetwork, GraphPolicy, network
from cbm_training.graph.compiled import new_workspace, prefer, snapshot
from cbm_training.graph.policy_iteration import PolicyIteration, PolicyIterationSettings
from cbm_training.graph.soap import Soap

RECORDS = Path(__file__).parents[2] / "benchmarks" / "records"


def lively_network(instance, **sizes):
    torch.manual_seed(0)
    made = GraphNetwork(instance, **sizes)
    torch.nn.init.normal_(made.kind_weight)
    return made


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("counted", [0, 1000])
def test_the_kernel_agrees_with_torch(seed, counted, monkeypatch):
    monkeypatch.setattr(network, "_COUNTED_ROWS_PER_ASSET", counted)
    instance = naive.random_instance(seed)
    states, masks, _, _ = naive.enumerate_process(instance)
    made = lively_network(instance, signals=32 * (1 + seed % 2), width=96)
    expected = np.where(masks, made(torch.from_numpy(states)).detach().numpy(), -np.inf)
    weights, model = snapshot(made), build_process(instance)
    space = new_workspace(weights, instance.num_actions)
    for state, preferences in zip(states, expected, strict=True):
        assert prefer(model, weights, space, state) == space.preferences.argmax()
        np.testing.assert_allclose(space.preferences, preferences, atol=1e-3)


def test_the_order_of_the_assets_does_not_matter():
    instance = cbm_gym.load("complete4")
    reverse = instance.replace(assets=instance.assets[::-1])
    one = lively_network(instance)(torch.tensor([[1, 4, 0, 3, 0]]))[0]
    other = lively_network(reverse)(torch.tensor([[3, 0, 4, 1, 3]]))[0]
    torch.testing.assert_close(one, other[[0, 1, 4, 3, 2]])


def test_paired_rollouts_measure_the_difference_of_q_values(hasty):
    banana = cbm_gym.load("banana")
    instance = banana.replace(assets=banana.assets[1:3], discount=0.9)
    settings = PolicyIterationSettings(duels=60, scenarios=2000, periods=80, imitation_updates=0)
    learner = PolicyIteration(instance, settings, seed=0)
    states, masks, costs, transitions = process = naive.enumerate_process(instance)
    actions = np.where(masks, learner.network(torch.from_numpy(states)).detach(), -np.inf).argmax(1)
    q = costs + 0.9 * transitions @ naive.policy_values(instance, np.eye(5)[actions], process)
    comparisons, _ = learner._compare_actions()
    rows = np.ravel_multi_index(comparisons.states.T, instance.shape)
    expected = q[rows, comparisons.actions[:, 1]] - q[rows, comparisons.actions[:, 0]]
    assert np.abs(expected).max() > 0.5
    np.testing.assert_allclose(comparisons.excess, expected, atol=0.1, rtol=0.1)


def test_soap_beats_adam_on_a_badly_conditioned_fit():
    def error(kind):
        torch.manual_seed(0)
        mixing = torch.logspace(0, -2, 6)[:, None] * torch.linalg.qr(torch.randn(6, 6)).Q
        truth, weight = torch.randn(6, 3), torch.zeros(6, 3, requires_grad=True)
        optimizer = kind([weight])
        for step in range(800):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 800)
            optimizer.zero_grad()
            (torch.randn(32, 6) @ mixing @ (weight - truth)).square().mean().backward()
            optimizer.step()
        return (weight - truth).norm().item()

    assert error(Soap) < 0.75 * error(torch.optim.Adam)


@pytest.mark.parametrize(
    ("agent", "steps", "gap"), [("policy-iteration", 4_000_000, 0.01), ("graph-ppo", 250_000, 0.05)]
)
def test_an_agent_learns_without_the_solution_and_fits_other_instances(agent, steps, gap, tmp_path):
    wear = cbm_gym.generators.stepwise_deterioration(4, 0.15)
    brisk = cbm_gym.generators.star(3, deterioration=wear, discount=0.9, downtime=20)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cbm_solvers.Solution, "__post_init__", lambda _: pytest.fail("solved"))
        trained = train(brisk, agent, steps=steps)
    reactive = cbm_solvers.baseline("reactive", brisk)
    assert cbm_solvers.score(trained, brisk).gap < gap < cbm_solvers.score(reactive, brisk).gap / 4
    trained.save(tmp_path / "agent")
    moved = cbm_solvers.score(load(tmp_path / "agent", "complete4"), "complete4")
    assert (
        moved.cost < cbm_solvers.score(cbm_solvers.baseline("idle", "complete4"), "complete4").cost
    )


@pytest.mark.parametrize("seed", [1, 2, 5, 14])
def test_policy_iteration_runs_on_unseen_instances(hasty, seed):
    instance = naive.random_instance(seed, discount=[0, 0.8][seed > 1])
    settings = {"imitation_updates": 40, "duels": 128, "batch_size": 128}
    trained = train(instance, "policy-iteration", steps=100_000, settings=settings)
    random = cbm_solvers.score(cbm_solvers.baseline("random", instance), instance)
    assert cbm_solvers.score(trained, instance).cost <= random.cost


def test_the_policy_class_serves_a_users_own_run():
    env = gymnasium.make("CBMMobile-v0")
    model = MaskablePPO(GraphPolicy, env, n_steps=64, policy_kwargs={"instance": "banana"}, seed=0)
    assert cbm_solvers.score(model.learn(64), "banana").method == "exact"
    with pytest.raises(cbm_gym.InputError, match="standard spaces"):
        MaskablePPO(GraphPolicy, env, policy_kwargs={"instance": "grid6"})


@pytest.mark.parametrize(
    ("agent", "changes"),
    [("policy-iteration", {"imitation_updates": 25, "duels": 16}), ("graph-ppo", {"num_envs": 32})],
)
def test_a_learner_goes_on_from_its_state(hasty, agent, changes):
    kind, instance = algorithm(agent), cbm_gym.load("banana")
    first, second = (kind.learner(instance, kind.settings(changes), seed) for seed in (0, 1))
    first.learn(0)
    second.restore(from_bytes(to_bytes(first.state())))
    torch.testing.assert_close(second.state(), first.state())
    assert second.learn(0.5).steps > 0


@pytest.mark.parametrize("name", [*EXACT_TIER, *LARGE_TIER, "sites60"])
def test_each_shipped_agent_is_the_one_on_record(name):
    agent = load("pretrained", name)
    (record,) = (r for r in read_records(RECORDS) if r.training.plan == agent.manifest.plan)
    assert record.training == agent.manifest
    found = cbm_solvers.score(agent, name, method="simulation", episodes=48, reference=False)
    allowed = 2 * (found.half_width + record.score.half_width)
    assert found.cost == pytest.approx(record.score.cost, abs=allowed)
