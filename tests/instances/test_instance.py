import copy
import dataclasses
import math
import pickle
import re

import numpy as np
import pytest

import cbm_gym
import naive
from cbm_gym import Asset, Instance, InstanceError, InstanceWarning, from_dict
from cbm_gym.model.kinds import mean_time_to_failure
from cbm_gym.runtime.formatting import format_count

# Assets, nodes, states, and the start of the fingerprint, which saved solutions and agents hold.
SUITE = {
    "banana": (4, 9, "2,304", "e6a4f2851e38"),
    "complete4": (4, 4, "2,500", "9fd4b2e86385"),
    "grid6": (6, 25, "102,400", "e2323363a68c"),
    "complete6": (6, 6, "183,750", "9236162cb72e"),
    "grid8": (8, 25, "1,638,400", "3598d52d3ea6"),
    "abilene": (11, 22, "3,897,234", "2a3e67939941"),
    "grid10": (10, 25, "26,214,400", "458f9e36a6ff"),
    "cologne": (28, 43, "1.6e21", "80c6270d4ec3"),
    "lillgrund": (48, 48, "3.8e30", "b1b771eb2b1e"),
    "surfnet": (50, 50, "6.3e31", "fb2afc803fa7"),
    "hornsrev": (80, 80, "1.2e50", "1f9974a0bcaa"),
    "sites20": (20, 30, "104,603,532,030", "06f013eada80"),
    "sites30": (30, 37, "7.6e15", "b12ef817e353"),
    "sites60": (60, 69, "2.9e30", "73cb91809589"),
    "sites100": (100, 108, "5.6e49", "5856c2b50fb0"),
    "grid6-team": (6, 25, "40,960,000", "1b7be12f8725"),
    "hornsrev-team": (80, 80, "1.2e60", "7f20d2e9ff2b"),
    "banana-alerts": (4, 9, "21,609", "92c2a9a4a37c"),
    "complete4-alerts": (4, 4, "2,500", "e28d4e73345e"),
    "banana-average": (4, 9, "2,304", "16e510f1ec0a"),
    "lillgrund-quiet": (48, 48, "3.8e24", "1a8eb62ab12a"),
    "surfnet-quiet": (50, 50, "3.6e25", "d6f63d42c6df"),
    "hornsrev-quiet": (80, 80, "1.2e40", "a8eb6ddba639"),
}


@pytest.mark.parametrize("name", cbm_gym.BUILT_IN)
def test_built_in_instances_never_change(name):
    instance = cbm_gym.load(name)
    sizes = len(instance.assets), len(instance.nodes), format_count(instance.num_states)
    assert (*sizes, instance.fingerprint[:12]) == SUITE[name]
    assert instance.name == name
    assert instance.description
    assert set(instance.positions) == {node for node in instance.nodes if "~" not in node}


def test_misspelt_name_gets_the_nearest():
    with pytest.raises(InstanceError, match="did you mean 'lillgrund'"):
        cbm_gym.load("Lilgrund")


def test_nodes_are_numbered_assets_first_then_along_the_edges(document):
    instance = from_dict(document | {"assets": [2, "x"], "edges": [[1, "x", 3], ["2", "1"]]})
    assert instance.nodes == ("2", "x", "1", "1~x:1", "1~x:2")
    around = [instance.graph.around(node).tolist() for node in range(5)]
    assert around == [[2], [4], [0, 3], [2, 4], [1, 3]]
    assert instance.graph.distances([0]).tolist() == [[0, 4, 1, 2, 3]]
    assert instance.state([1, 2], 1).tolist() == [1, 2, 2]


def test_all_means_the_named_nodes(document):
    instance = from_dict(document | {"assets": "all", "start": "b~c:1"})
    assert [asset.node for asset in instance.assets] == ["a", "b", "c"]
    assert instance.state()[-1] == 3


def test_lone_asset_needs_no_defaults_and_no_edges():
    asset = {"node": 7, "deterioration": [[0.5, 0.5], [1, 0]], "repair": 3, "downtime": 0}
    instance = from_dict({"discount": 0, "costs": {}, "assets": [asset]})
    assert (instance.shape, instance.num_actions) == ((2, 1), 2)


def test_instance_is_immutable_and_survives_pickling():
    instance = cbm_gym.load("complete4")
    with pytest.raises(dataclasses.FrozenInstanceError):
        instance.discount = 0.5
    with pytest.raises(ValueError, match="WRITEABLE"):
        instance.assets[0].deterioration.flags.writeable = True
    again = pickle.loads(pickle.dumps(instance))
    assert again == instance == copy.deepcopy(instance)
    assert hash(again) == hash(instance)
    assert again.assets[0].deterioration is again.assets[1].deterioration
    assert again.assets[0].deterioration is not again.assets[2].deterioration


def test_assets_built_in_python_share_equal_matrices():
    first, second = (Asset(node, [[0.25, 0.75], [0, 1]], 1, 1) for node in "ab")
    assert first.deterioration is second.deterioration
    assert Instance(assets=[first, second], edges=[("a", "b")], travel=0, discount=0).start == "a"


def test_fingerprint_follows_the_dynamics_only():
    banana = cbm_gym.load("banana")
    assert banana.replace(name="x", positions={}).fingerprint == banana.fingerprint
    for change in ({"travel": 1}, {"discount": 0.5}, {"start": "l1"}):
        assert banana.replace(**change).fingerprint != banana.fingerprint


@pytest.mark.filterwarnings("error")
def test_row_sums(document):
    def with_first_row(row):
        return from_dict(document | {"deterioration": [row, [0, 0.8, 0.2], [0, 0, 1]]})

    with_first_row([0.9, 0.1 + 5e-10, 0])
    with pytest.warns(InstanceWarning, match="row 0 sums to 0.99,"):
        rescaled = with_first_row([0.33, 0.33, 0.33])
    assert rescaled.assets[0].deterioration[0] == pytest.approx([1 / 3] * 3)
    assert from_dict(cbm_gym.to_dict(rescaled)) == rescaled
    with pytest.raises(InstanceError, match=r"row 0 sums to 0\.98,"):
        with_first_row([0.9, 0.08, 0])


P = [[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]]
COSTS = {"repair": 1, "downtime": 1, "travel": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [["a", "b"], ["c", "d"]]}, "its 2 parts are {'a', 'b'}, {'c', 'd'}"),
        ({"assets": ["a", "B"]}, "unknown node 'B'; did you mean 'b'?"),
        ({"start": "z"}, "start: unknown node 'z'"),
        ({"assets": ["a", {"node": "a"}]}, "assets[1]: node 'a' already holds assets[0]"),
        ({"assets": []}, "assets: needs from 1"),
        ({"assets": "a"}, 'assets: must be "all" or a list'),
        ({"assets": [True]}, "assets[0]: a node name must be text"),
        ({"assets": [{"node": "a", "condition": 3}]}, "condition: must be from 0 to 2, not 3"),
        ({"assets": [{"node": "a", "repiar": 3}]}, "unknown key 'repiar'; did you mean 'repair'"),
        ({"assets": [{"condition": 1}]}, "assets[0].node: is missing"),
        ({"deterioration": None}, "deterioration: is missing, and assets[0] has no"),
        ({"deterioration": P[:2]}, "deterioration: must be square"),
        ({"deterioration": np.transpose(P).tolist()}, "looks transposed"),
        ({"deterioration": [[90, 10], [0, 100]]}, "looks like percentages"),
        ({"deterioration": [[1.5, -0.5], [0, 1]]}, "deterioration[0][1]: a probability"),
        ({"deterioration": [[False, True], [0, 1]]}, "deterioration[0][0]: must be a number"),
        ({"costs": COSTS | {"travel": math.nan}}, "costs.travel: must be finite"),
        ({"costs": COSTS | {"downtime": -1}}, "costs.downtime: a cost cannot be negative"),
        ({"costs": COSTS | {"repair": [1, 2]}}, "costs.repair: has 2 costs"),
        ({"costs": COSTS | {"repair": 1e308}}, "overflows"),
        ({"costs": {"repair": 1, "downtime": 1}}, "costs.travel: is missing"),
        ({"discount": 1}, "discount: must be at least 0 and below 1"),
        ({"discont": 1}, "unknown key 'discont'; did you mean 'discount'?"),
        ({"travel": 1}, "it belongs under costs"),
        ({"Discount ": 0.5}, "duplicate key 'discount'"),
        ({"edges": None}, "edges: is missing"),
        ({"edges": [["a", "c", 1.5]]}, "edges[0]: periods: must be a whole number"),
        ({"edges": [["a", "c"], ["a", "a"]]}, "edges[1]: joins 'a' to itself"),
        ({"edges": [["a", "c", 2], ["a", "a~c:1"]]}, "is needed for a node on a trip"),
        ({"network": {"file": "x.csv"}}, "either edges or network"),
        ({"positions": {"z": [0, 0]}}, "positions: unknown node 'z'"),
        ({"positions": {"a": [0]}}, "positions['a']: must be [x, y]"),
        ({"name": "\ud800"}, "not valid Unicode"),
        ({"format_version": 3, "weather": 2}, "newer than the 2"),
    ],
)
def test_refusals_name_the_field_and_the_cause(document, change, message):
    with pytest.raises(InstanceError, match=re.escape(message)):
        from_dict(document | change)


@pytest.mark.parametrize(
    ("matrix", "periods"),
    [
        (cbm_gym.load("banana").assets[0].deterioration, 1 / 0.02 + 1 / 0.04 + 1 / 0.06),
        ([[1, 0], [0, 1]], math.inf),
        ([[0.5, 0.25, 0.25], [0, 1, 0], [0, 0, 1]], math.inf),  # it may get stuck
        ([[0.5, 0, 0.5], [0, 1, 0], [0, 1, 0]], 2),  # it gets stuck only after failing
        ([[0, 0.5, 0, 0.5], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]], math.inf),
        ([[1, 1e-20], [0, 1]], 1e20),
    ],
)
def test_mean_time_to_failure(matrix, periods):
    assert mean_time_to_failure(np.array(matrix, dtype=float)) == pytest.approx(periods)


@pytest.mark.parametrize("size", range(2, 9))
def test_mean_time_to_failure_solves_the_linear_equations(size):
    matrix = np.random.default_rng(size).dirichlet(np.ones(size), size)
    expected = np.linalg.solve(np.eye(size - 1) - matrix[:-1, :-1], np.ones(size - 1))[0]
    assert mean_time_to_failure(matrix) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(20))
def test_plain_data_round_trip(seed):
    instance = naive.random_instance(seed)
    again = from_dict(cbm_gym.to_dict(instance))
    assert (again, again.fingerprint) == (instance, instance.fingerprint)
