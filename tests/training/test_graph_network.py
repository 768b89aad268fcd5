"""The graph network in torch, and its compiled forward and backward passes."""

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO

import cbm_gym
import cbm_solvers
import naive
from cbm_gym import generators
from cbm_gym.process.actions import action_masks
from cbm_training.agents.networks import arrays_of
from cbm_training.graph import GraphNetwork, GraphPolicy, network
from cbm_training.graph.compiled import NO_CHOICE, CompiledPolicy, choices, preferences, snapshot
from cbm_training.graph.gradients import judge_outlooks
from cbm_training.graph.inputs import build_inputs, outlooks
from cbm_training.graph.soap import Soap
from cbm_training.graph.weights import Shape


def lively_network(instance, **shape):
    torch.manual_seed(0)
    made = GraphNetwork(instance, **shape)
    torch.nn.init.normal_(made.kind_weight)
    return made


def shape_for(seed):
    return {"signals": (32, 40, 7)[seed % 3], "width": (96, 50)[seed % 2], "extended": seed > 1}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("counted", [0, 1000])
def test_the_kernel_agrees_with_torch(seed, counted, monkeypatch):
    monkeypatch.setattr(network, "_COUNTED_ROWS_PER_ASSET", counted)
    instance = naive.random_instance(seed)
    states, masks, _, _ = naive.enumerate_process(instance)
    made = lively_network(instance, **shape_for(seed))
    weights, every = arrays_of(made), np.indices(masks.shape)[1]
    assert {name: array.shape for name, array in weights.items()} == Shape(
        **shape_for(seed)
    ).sizes()
    expected = np.where(masks, made(torch.from_numpy(states)).detach().numpy(), -np.inf)
    found = preferences(snapshot(weights, made.tables), states, every)
    np.testing.assert_allclose(found[masks], expected[masks], atol=1e-3)
    actions = CompiledPolicy(instance, lambda: weights)(states, masks)
    np.testing.assert_allclose(expected[range(len(states)), actions], expected.max(1), atol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_gradient_is_that_of_torch(seed):
    instance, generator = naive.random_instance(seed), np.random.default_rng(seed)
    states, masks, _, _ = naive.enumerate_process(instance)
    made = lively_network(instance, **shape_for(seed))
    actions = (generator.random((len(states), 2, masks.shape[1])) * masks[:, None]).argmax(axis=2)
    slopes = torch.randn(actions.shape)
    ours = judge_outlooks(made, made.tables, states, actions)
    theirs, _ = made.judge(torch.from_numpy(states), torch.from_numpy(actions))
    found, expected = (
        torch.autograd.grad(output, made.parameters(), slopes) for output in (ours, theirs)
    )
    for one, other in zip(found, expected, strict=True):
        assert (one - other).abs().max() <= 1e-3 * other.abs().max() + 1e-6


@pytest.mark.parametrize("instance", [generators.sites([4, 3]), generators.complete(5)], ids=str)
def test_of_moves_to_twins_in_one_condition_only_the_first_is_a_choice(instance):
    made = lively_network(instance, extended=True)
    states = np.random.default_rng(0).integers(instance.shape, size=(300, len(instance.shape)))
    masks, values = action_masks(instance, states), made(torch.from_numpy(states)).detach().numpy()
    listed = choices(made.tables, states, masks)
    for state, allowed, row, value in zip(states, masks, listed, values, strict=True):
        first = {}
        for action in np.flatnonzero(allowed):
            to = instance.graph.around(state[-1])[action - 2] if action > 1 else len(state)
            key = (state[to],) if to < len(instance.assets) else action
            assert value[first.setdefault(key, action)] == pytest.approx(value[action], abs=1e-3)
        assert row[row != NO_CHOICE].tolist() == list(first.values())
    assert (listed != NO_CHOICE).sum() < masks.sum()


def test_each_resource_sees_which_assets_another_reaches_first():
    team = generators.path(5, resources=["0", "4"], repair_periods=3)
    states = np.array([[1, 2, 3, 0, 1, 0, 3, 0, 0], [0, 2, 3, 0, 1, 0, 4, 2, 0]])
    assert outlooks(team, build_inputs(team, True), states).tolist() == [
        [1, 2, 7, 4, 5, 0],
        [5, 6, 3, 0, 1, 3],
        [9, 6, 7, 4, 5, 0],  # busy for two periods, which loses it the asset next door
        [9, 2, 3, 0, 1, 4],
    ]
    made, masks = lively_network(team, extended=True), action_masks(team, states)
    expected = np.where(masks, made(torch.from_numpy(states)).detach(), -np.inf).argmax(axis=2)
    assert np.array_equal(CompiledPolicy(team, lambda: arrays_of(made))(states, masks), expected)


@pytest.mark.parametrize("extended", [False, True])
def test_the_order_of_the_assets_does_not_matter(extended):
    instance = cbm_gym.load("complete4")
    reverse = instance.replace(assets=instance.assets[::-1])
    one = lively_network(instance, extended=extended)(torch.tensor([[1, 4, 0, 3, 0]]))[0]
    other = lively_network(reverse, extended=extended)(torch.tensor([[3, 0, 4, 1, 3]]))[0]
    torch.testing.assert_close(one, other[[0, 1, 4, 3, 2]])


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


def test_the_policy_class_serves_a_users_own_run():
    env = gymnasium.make("CBMMobile-v0")
    model = MaskablePPO(GraphPolicy, env, n_steps=64, policy_kwargs={"instance": "banana"}, seed=0)
    assert cbm_solvers.score(model.learn(64), "banana").method == "exact"
    with pytest.raises(cbm_gym.InputError, match="standard spaces"):
        MaskablePPO(GraphPolicy, env, policy_kwargs={"instance": "grid6"})
