"""Draws of the three families, and the test sets."""

import hashlib

import numpy as np
import pytest

import cbm_gym
from cbm_gym import InputError
from cbm_gym.generators import draw
from cbm_gym.generators.families import FAMILIES, draw_named
from cbm_gym.instances.catalog import HELD_OUT
from cbm_gym.instances.references import published_bound, published_optimum
from cbm_gym.model.kinds import asset_kind, groups
from cbm_solvers import lower_bound, solve
from cbm_solvers.bounds.worn.search import time_at_capacity
from cbm_solvers.exact.choosing import outlook

pytestmark = pytest.mark.filterwarnings("error::cbm_gym.InstanceWarning")

PINNED = {
    "core": "94c38394d3b2",
    "networks": "229366d0942c",
    "test-small": "0a5e846b02b9",
    "test-sites": "13b4f3903934",
    "test-quiet": "3e6cccf331ce",
    "small": "08489f138ac2",
    "sites": "589fe5ac6d2e",
    "quiet": "f084d88144b6",
}
DRAWS = {family: [draw(family, seed) for seed in range(60)] for family in FAMILIES}


def digest(instances):
    return hashlib.sha256("".join(i.fingerprint for i in instances).encode()).hexdigest()[:12]


def test_draws_and_suites_never_change():
    suites = {name: digest(map(cbm_gym.load, names)) for name, names in cbm_gym.SUITES.items()}
    assert suites | {family: digest(drawn) for family, drawn in DRAWS.items()} == PINNED


@pytest.mark.parametrize(
    ("family", "fewest", "most"), [("small", 4, 8), ("sites", 15, 60), ("quiet", 20, 60)]
)
def test_each_family_has_its_sizes_and_its_method(family, fewest, most):
    for instance in DRAWS[family]:
        assert fewest <= len(instance.assets) <= most
        assert (instance.discount, instance.variants) == (0.99, ())
        if family == "quiet":
            assert time_at_capacity(instance, 3) < 0.025
        elif family == "sites":
            assert outlook(instance).counted_states <= 3e6
        else:
            assert instance.num_states <= 1e6


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_spans_the_costs_and_ways_to_wear(family):
    drawn = DRAWS[family]
    assets = [asset for instance in drawn for asset in instance.assets[:3] if asset.failed > 1]
    jumps = {tuple(asset.deterioration[:-2, -1] > 0) for asset in assets}
    assert {(False, False), (True, False), (True, True)} <= jumps
    assert min(i.travel for i in drawn) == 0 < 5 < max(i.travel for i in drawn)
    rises = [asset.repair[-1] / asset.repair[0] for asset in assets]
    assert min(rises) == 1 < 10 < max(rises)
    assert max(asset.repair[0] / asset.downtime for asset in assets) > 10
    are_alike = {len(groups(i.assets, asset_kind)) == 1 for i in drawn}
    assert are_alike == ({True} if family == "sites" else {True, False})


def test_the_test_sets_are_draws_that_no_seed_gives():
    held_out = [cbm_gym.load(name) for name in HELD_OUT]
    assert [len(cbm_gym.SUITES[f"test-{family}"]) for family in FAMILIES] == [30, 15, 15]
    for instance in held_out:
        again = draw_named(instance.name.split("-")[1], instance.name)
        assert again.fingerprint == instance.fingerprint
    drawn = {instance.fingerprint for family in DRAWS.values() for instance in family}
    assert len(drawn | {instance.fingerprint for instance in held_out}) == len(drawn) + 60


@pytest.mark.parametrize("name", HELD_OUT)
def test_each_held_out_instance_ships_its_optimum_or_a_bound(name):
    instance = cbm_gym.load(name)
    optimum, bound = published_optimum(instance.fingerprint), published_bound(instance.fingerprint)
    assert (bound is None) == (optimum is not None) == ("quiet" not in name)
    if bound and name.endswith("0"):
        assert lower_bound(instance, most_worn=1) < bound.value
    if optimum and outlook(instance).counted_states < 50_000:
        assert solve(instance).cost == pytest.approx(optimum, abs=2e-6)


@pytest.mark.parametrize(
    ("family", "seed", "cause"),
    [("smal", 0, "'small'"), ("small", -1, "seed"), ("small", 0.5, "seed")],
)
def test_bad_arguments_are_refused(family, seed, cause):
    with pytest.raises(InputError, match=cause):
        draw(family, seed)


def test_a_numpy_seed_is_the_same_seed():
    assert draw("small", np.int64(3)) == DRAWS["small"][3]
