import networkx as nx
import numpy as np
import pytest

import cbm_gym
from cbm_gym import InstanceError, from_networkx, generators


def as_networkx(instance):
    return nx.Graph([edge[:2] for edge in instance.edges])


@pytest.mark.parametrize(
    ("instance", "graph", "assets"),
    [
        (generators.banana_tree(), as_networkx(cbm_gym.load("banana")), 4),
        (generators.banana_tree(3, 3, 1, assets="all"), nx.balanced_tree(3, 2), 13),
        (generators.path(5, assets=2), nx.path_graph(5), 2),
        (generators.cycle(6, assets=[0, 3]), nx.cycle_graph(6), 2),
        (generators.star(4), nx.star_graph(4), 4),
        (generators.grid(3, 4), nx.grid_2d_graph(3, 4), 12),
        (generators.complete(5), nx.complete_graph(5), 5),
    ],
)
def test_families(instance, graph, assets):
    assert nx.is_isomorphic(as_networkx(instance), graph)
    assert len(instance.assets) == assets
    assert len(set(instance.positions.values())) == len(graph)


@pytest.mark.parametrize("nodes", [1, 2, 30])
def test_random_geometric_is_connected_and_seeded(nodes):
    first, again, other = (generators.random_geometric(nodes, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


def test_random_geometric_joins_exactly_the_near_pairs():
    instance = generators.random_geometric(30, reach=0.4)
    expected = nx.random_geometric_graph(instance.nodes, 0.4, pos=dict(instance.positions))
    assert nx.utils.edges_equal(as_networkx(instance).edges, expected.edges)


def test_seed_places_the_assets():
    placed = {generators.grid(5, assets=6, seed=seed).nodes[:6] for seed in (0, 0, 1, 2)}
    assert len(placed) == 3


def test_from_networkx_takes_its_own_nodes_and_positions():
    graph = nx.grid_2d_graph(2, 3)
    nx.set_node_attributes(graph, {node: np.array(node) / 2 for node in graph}, "pos")
    graph.edges[(0, 0), (0, 1)]["periods"] = 3
    instance = from_networkx(graph, assets=[(1, 2), {"node": (0, 0), "condition": 2}], start=(0, 1))
    assert instance.nodes[:2] == ("(1, 2)", "(0, 0)")
    assert (instance.shape, instance.start) == ((4, 4, 8), "(0, 1)")
    assert instance.positions["(1, 2)"] == (0.5, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: generators.cycle(2), "nodes: must be a whole number of 3"),
        (lambda: generators.grid(1000), "the limit is 100,000"),
        (lambda: generators.complete(5000), "the limit is 250,000"),
        (lambda: generators.path(3, assets=4), "4 do not fit on 3 nodes"),
        (lambda: generators.path(3, downtim=1), "did you mean 'downtime'"),
        (lambda: generators.random_geometric(9, seed=-1), "seed"),
        (lambda: generators.random_geometric(9, reach=0.01), "not connected"),
        (lambda: from_networkx(nx.Graph([(1, "1")])), "duplicate node '1'"),
        (lambda: from_networkx(nx.empty_graph(2)), "not connected"),
        (lambda: from_networkx(nx.Graph()), "assets"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(InstanceError, match=message):
        build()


def test_assets_built_in_python_keep_their_own_parameters():
    asset = cbm_gym.Asset(2, [[0.5, 0.5], [0, 1]], repair=1, downtime=3, condition=1)
    assert from_networkx(nx.path_graph(3), assets=[asset, 0]).assets[0] == asset


def test_sites_hang_their_assets_on_the_roads(tmp_path):
    plain = generators.sites([2, 1])
    assert plain.edges == (
        ("depot", "A", 3),
        ("depot", "B", 3),
        ("A", "A.1", 1),
        ("A", "A.2", 1),
        ("B", "B.1", 1),
    )
    assert ([asset.node for asset in plain.assets], plain.start) == (["A.1", "A.2", "B.1"], "depot")
    (tmp_path / "roads.csv").write_text("from,to,periods\nyard,north,2\nnorth,south,4\n")
    named = generators.sites({"south": 3}, tmp_path / "roads.csv")
    assert named == generators.sites({"south": 3}, [("yard", "north", 2), ("north", "south", 4)])
    with pytest.raises(InstanceError, match="did you mean 'south'"):
        generators.sites({"soutg": 3}, tmp_path / "roads.csv")
    with pytest.raises(InstanceError, match="needed for an asset"):
        generators.sites([1], [("A", "A.1")])
