"""Folding drops nodes and changes no optimal value. Plain value iteration is the judge."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cbm_gym
import naive
from cbm_gym import Asset, Instance
from cbm_gym.process.actions import REPAIR
from cbm_gym.process.tables import build_problem, table_shape
from cbm_solvers.exact.enumeration import folding
from cbm_solvers.exact.enumeration.folding import fold
from cbm_solvers.exact.solving import solve_closely

SEEDS = st.integers(0, 10**6)


def optimum_at_assets(problem):
    """By dense matrices, for any costs of the slots."""
    rows, nodes = table_shape(problem)
    conditions = np.indices(problem.sizes).reshape(-1, rows)
    matrices = [
        p[:size, :size] for p, size in zip(problem.deterioration, problem.sizes, strict=True)
    ]

    def chain(repaired=None):
        whole = np.ones((1, 1))
        for asset, p in enumerate(matrices):
            whole = np.kron(whole, np.eye(len(p))[[0] * len(p)] if asset == repaired else p)
        return problem.discount * whole

    downtime = problem.downtime @ (conditions == problem.sizes[:, None] - 1)
    values, moving = np.zeros((rows, nodes)), chain()
    repairing = [chain(asset) for asset in range(len(matrices))]
    for _ in range(200):
        q = problem.cost + (moving @ values)[:, problem.target]
        for asset, node in enumerate(problem.node_of):
            slot = problem.first[node] + REPAIR
            later = repairing[asset] @ values[:, node]
            q[:, slot] = problem.cost[slot] + problem.repair[asset, conditions[asset]] + later
        values = downtime[:, None] + np.minimum.reduceat(q, problem.first[:-1].astype(int), axis=1)
    return values[:, problem.node_of]


def priced(problem, seed):
    """Some slots cost more or less, as in a relaxation."""
    prices = np.random.default_rng(seed).choice([-2, 0, 0, 0, 0, 1], len(problem.cost))
    return problem._replace(cost=problem.cost + prices)


def nodes_left(edges, assets):
    fleet = [Asset(node, [[0.9, 0.1], [0, 1]], repair=1, downtime=5) for node in assets]
    instance = Instance(assets=fleet, edges=edges, travel=0.1, discount=0.9)
    return table_shape(fold(build_problem(instance)))[1]


@given(SEEDS, st.booleans())
def test_the_optimum_stays(seed, with_prices):
    problem = build_problem(naive.random_instance(seed, nodes=8, discount=0.8))
    problem = priced(problem, seed) if with_prices else problem
    np.testing.assert_allclose(
        optimum_at_assets(fold(problem)), optimum_at_assets(problem), atol=1e-9
    )


def test_a_tree_keeps_the_paths_between_its_assets():
    edges = [((node - 1) // 2, node) for node in range(1, 15)]
    assert nodes_left(edges, assets=[7, 10]) == len([7, 3, 1, 4, 10])
    assert nodes_left(edges, assets=[5]) == 1


def test_a_square_folds_and_a_longer_ring_does_not():
    assert nodes_left([(k, (k + 1) % 5) for k in range(5)], assets=[0, 1]) == 5
    assert nodes_left([(k, (k + 1) % 4) for k in range(4)], assets=[0, 2]) == 3


def test_a_grid_keeps_one_shortest_path_between_opposite_corners():
    across = [(k, k + 1) for k in range(16) if k % 4 < 3]
    assert nodes_left(across + [(k, k + 4) for k in range(12)], assets=[0, 15]) == 7


@pytest.mark.parametrize(
    "edges",
    [
        [(u, (u + k) % 200) for u in range(200) for k in range(1, 41)],
        [(hub, 40 + pair) for pair in range(200) for hub in (0, 1 + pair % 39)],
    ],
    ids=["dense", "hubs"],
)
def test_the_work_does_not_grow_with_the_degrees(monkeypatch, edges):
    tries = []
    monkeypatch.setattr(folding, "_can_fold", lambda moves, node, _: tries.append(len(moves[node])))
    monkeypatch.setattr(folding, "_MOST_TRIES", 2)
    assert nodes_left(edges, assets=[0, 1]) * 2 >= len(tries)
    assert max(tries, default=0) <= 9


@pytest.mark.parametrize("objective", ["discounted", "average"])
def test_folded_sweeps_leave_one_backup_to_do(objective):
    instance = cbm_gym.load("grid6").replace(objective=objective)
    problem, steps = build_problem(instance), []
    assert table_shape(fold(problem))[1] < table_shape(problem)[1]
    assert solve_closely(instance, cache=False, watch=steps.append).error_bound <= 1e-6
    assert min(steps[:-2]) > 8e-7 >= steps[-2]  # the last sweep; then comes one backup
