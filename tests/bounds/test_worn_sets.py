"""The bound by worn sets and its charges, against optima that a naive enumeration finds."""

import itertools
import math

import numpy as np
import pytest

import naive
from cbm_gym import Asset, InputError, Instance, generators
from cbm_solvers import TooLargeError, lower_bound, solve
from cbm_solvers.bounds.bounding import find_bound
from cbm_solvers.bounds.worn.search import all_charges

pytestmark = pytest.mark.filterwarnings("ignore::cbm_gym.InstanceWarning")

QUIET = [[0.998, 0.002, 0], [0, 0.95, 0.05], [0, 0, 1]]


def random_fleet(seed):
    """Quiet to busy, with dear travel, steep or ruinous repairs, early failures and recoveries."""
    rng = np.random.default_rng(seed)
    assets = int(rng.integers(2, 5))
    nodes, pace = assets + int(rng.integers(3)), rng.choice([0.003, 0.03, 0.3, 3])

    def asset(node):
        size = int(rng.integers(2, 7 - assets + (assets == 4)))
        weights = rng.random((size, size)) * (rng.random((size, size)) < 0.7)
        weights = np.triu(weights) if rng.random() < 0.7 else weights
        weights[0] *= pace
        weights[1:, 0] = 0
        weights += np.eye(size) * rng.choice([0.01, 1, 5])
        repair = np.sort(rng.random(size) ** rng.choice([0, 1, 4])) * rng.choice([0, 3, 30, 300])
        start = int(rng.integers(size)) if seed % 2 else 0
        matrix = weights / weights.sum(axis=1, keepdims=True)
        return Asset(node, matrix, repair.tolist(), rng.choice([0, 1, 10, 10]), start)

    return Instance(
        assets=[asset(int(node)) for node in rng.permutation(nodes)[:assets]],
        edges=[
            (int(rng.integers(node)), node, int(rng.choice([1, 1, 3]))) for node in range(1, nodes)
        ],
        travel=rng.choice([0, 0.5, 20]),
        discount=rng.choice([0, 0.6, 0.9, 0.9, 0.99, 0.99]),
        start=int(rng.integers(nodes)),
    )


@pytest.mark.parametrize("seed", range(40))
def test_no_bound_is_above_the_optimum_and_tracking_all_assets_gives_it(seed):
    instance = random_fleet(seed)
    values = naive.optimal_q_values(instance).min(axis=1).reshape(instance.shape)
    optimum, count = values[*instance.state()], len(instance.assets)
    bounds = [lower_bound(instance, most_worn=k, cache=False) for k in range(1, count + 1)]
    assert max(bounds) <= optimum + 1e-9
    assert bounds[-1] == pytest.approx(optimum, rel=1e-4, abs=1e-6)

    charges = all_charges(instance, lambda error: None)
    for i, asset in enumerate(instance.assets):
        by_condition = np.moveaxis(values, i, -2)
        added = by_condition - by_condition[..., :1, :]
        assert (added >= charges[i, : asset.failed + 1] - 1e-9).all()


@pytest.mark.parametrize("seed", range(0, 16, 2))
def test_the_backup_is_that_of_a_relaxed_process_written_out(seed):
    """State by state, with the wear that finds no room paid for and left out."""
    instance = random_fleet(seed).replace(discount=0.6)
    charges, assets, most = (
        all_charges(instance, lambda error: None),
        instance.assets,
        1 + seed % 4 // 2,
    )
    rows = [x for x in np.ndindex(instance.shape[:-1]) if np.count_nonzero(x) <= most]
    number, nodes = {x: row for row, x in enumerate(rows)}, len(instance.nodes)

    def outcome(x, repaired):
        chances, charged = np.zeros(len(rows)), np.zeros(nodes)
        x = [0 if i == repaired else condition for i, condition in enumerate(x)]
        steps = [asset.deterioration[y] for asset, y in zip(assets, x, strict=True)]
        if repaired is not None:
            steps[repaired] = [1]
        for after in itertools.product(*map(range, map(len, steps))):
            chance, kept = math.prod(map(lambda s, y: s[y], steps, after)), list(after)
            fresh = [i for i, y in enumerate(after) if y and not x[i]]
            for i in fresh[: max(np.count_nonzero(after) - most, 0)]:
                kept[i], charged = 0, charged + chance * charges[i, after[i]]
            chances[number[tuple(kept)]] += chance
        return chances, charged

    outcomes = {(x, i): outcome(x, i) for x in rows for i in [None, *range(len(assets))]}
    values = np.zeros((len(rows), nodes))
    for _ in range(45):
        ahead = {key: 0.6 * (p @ values + paid) for key, (p, paid) in outcomes.items()}
        for x, node in itertools.product(rows, range(nodes)):
            down = [a.downtime * (y == a.failed) for a, y in zip(assets, x, strict=True)]
            q = [
                ahead[x, None][node],
                *instance.travel + ahead[x, None][instance.graph.around(node)],
            ]
            if node < len(assets):
                cost = assets[node].repair[x[node]] + assets[node].downtime - down[node]
                q.append(cost + ahead[x, node][node])
            values[number[x], node] = sum(down) + min(q)
    expected = max(values[0, instance.state()[-1]], 0)
    assert lower_bound(instance, most_worn=most) == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_a_quiet_fleet_is_bracketed_ever_more_closely_on_any_count_of_threads():
    instance = generators.grid(3, deterioration=QUIET)
    bounds = [lower_bound(instance, most_worn=k, threads=2) for k in (1, 2, 3)]
    assert 0.99 * solve(instance).cost < bounds[1] < bounds[2] < solve(instance).cost
    assert bounds[0] < bounds[1] == lower_bound(instance, most_worn=2, threads=1, cache=False)


def test_the_default_takes_worn_sets_only_where_they_can_win():
    def method(matrix):
        return find_bound(generators.grid(5, deterioration=matrix), 1, None, None, False, False)[
            "method"
        ]

    assert method(QUIET).startswith("worn sets")
    assert not method([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]).startswith("worn sets")
    assert not method([QUIET[0], [0.01, 0.94, 0.05], QUIET[2]]).startswith("worn sets")


def test_a_fleet_that_starts_worn_gets_no_less_than_groups_prove():
    assets = [{"node": str(node), "condition": 2 * (node % 2)} for node in range(20)]
    instance = generators.path(20, deterioration=QUIET, assets=assets)
    assert lower_bound(instance, seconds=1) >= 0.99 * lower_bound(
        instance, seconds=1, group_size=19
    )


def test_a_slow_fleet_at_a_high_discount_still_gets_its_optimum():
    slow = [[1 - 2e-5, 2e-5, 0], [0, 1 - 4e-4, 4e-4], [0, 0, 1]]
    instance = generators.path(1, deterioration=slow, discount=0.9999)
    optimum = naive.optimal_q_values(instance)[0].min()
    assert lower_bound(instance, most_worn=1) == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize(
    ("instance", "arguments", "error", "cause"),
    [
        ("banana", {"most_worn": 0}, InputError, "most_worn"),
        ("banana", {"most_worn": 1, "group_size": 2}, InputError, "give one of them"),
        ("banana-average", {"most_worn": 1}, InputError, "most_worn: is for"),
        ("grid6-team", {"most_worn": 1}, InputError, "most_worn: is for"),
        ("hornsrev", {"most_worn": 9}, TooLargeError, "with 9 worn at most.*smaller most_worn"),
        (
            generators.path(2, deterioration=[[0.9, 0.1], [0.1, 0.9]]),
            {"most_worn": 1},
            InputError,
            "without a repair",
        ),
    ],
)
def test_what_cannot_be_forced_is_refused(instance, arguments, error, cause):
    with pytest.raises(error, match=cause):
        lower_bound(instance, **arguments)
