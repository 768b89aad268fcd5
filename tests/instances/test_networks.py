import re

import networkx as nx
import pytest

import cbm_gym
from cbm_gym import InstanceError, InstanceWarning

pytestmark = pytest.mark.filterwarnings("error::cbm_gym.InstanceWarning")

EDGES = "from,to,periods\nno,010,1\n010,NA,3\nNA,Zürich,\n"
POINTS = "id,x,y\na,0,0\nb,1.5,0\nc,1.5,2\n"
GRAPHML = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="l" for="node" attr.name="label"/>
<key id="x" for="node" attr.name="Longitude"/><key id="y" for="node" attr.name="Latitude"/>
<graph edgedefault="undirected">
<node id="0"><data key="l">Paris</data><data key="x">2.35</data><data key="y">48.86</data></node>
<node id="1"><data key="l">Zürich</data><data key="x">8.54</data><data key="y">47.37</data></node>
<edge source="0" target="1"/>
</graph></graphml>"""


@pytest.mark.parametrize(
    "content",
    [
        EDGES,
        EDGES.replace("\n", "\r\n").encode("utf-8-sig"),
        EDGES.replace(",", "\t").encode("utf-16"),
        "sep=;\n" + EDGES.replace(",", ";").replace("3", "3,0"),
        EDGES.replace("from,to,periods", " Source , TARGET,Periods "),
        'Roads, 2024\n,,\n\nnote,to,from,periods\n"a, b",010,no\n,,\n, "NA" ,010,3\n,Zürich,NA,1',
        EDGES.replace("ü", "u\u0308"),
    ],
)
def test_edge_lists_as_people_save_them(load_network, content):
    instance = load_network("e.csv", content)
    assert instance.edges == (("no", "010", 1), ("010", "NA", 3), ("NA", "Zürich", 1))


def test_length_and_speed(load_network):
    text = "from;to;Length (km)\na;b;0,2\nb;c;7,4\nc;d;7,6\n"
    instance = load_network("e.csv", text, length="length", speed=5)
    assert [periods for _, _, periods in instance.edges] == [1, 1, 2]
    with pytest.warns(InstanceWarning, match="'length' is not used"):
        load_network("e.csv", text, length="length")


@pytest.mark.parametrize(
    "content",
    [POINTS, POINTS.replace(",", ";").replace(".", ","), "Y,ID,X (m)\n0,a,0\n0,b,1.5\n2,c,1.5"],
)
def test_points_within_reach_are_joined(load_network, content):
    instance = load_network("p.csv", content, reach=2, speed=0.45)
    assert instance.edges == (("a", "b", 3), ("b", "c", 4))
    assert instance.positions == {"a": (0, 0), "b": (1.5, 0), "c": (1.5, 2)}


def test_points_exactly_at_reach_are_joined(load_network):
    text = "id,x,y\n" + "".join(f"{k},{k / 10},0\n" for k in range(20))
    assert len(load_network("p.csv", text, reach=0.1).edges) == 19


@pytest.mark.parametrize(("name", "reach"), [("lillgrund", 450), ("hornsrev", 600)])
def test_turbine_positions_give_the_built_in_graph(load_network, name, reach):
    farm = cbm_gym.load(name)
    text = "id,x,y\n" + "".join(f"{node},{x},{y}\n" for node, (x, y) in farm.positions.items())
    instance = load_network("p.csv", text, reach=reach)
    assert (instance.nodes, instance.edges) == (farm.nodes, farm.edges)


def test_longitude_and_latitude_are_in_kilometres(load_network):
    text = "name,lat,lon\nParis,48.86,2.35\nZürich,47.37,8.54\n"
    for instance in (
        load_network("p.csv", text, reach=490, speed=10),
        load_network("g.graphml", GRAPHML, speed=10),
    ):
        assert instance.edges == (("Paris", "Zürich", 49),)
        assert instance.positions["Zürich"] == pytest.approx((230, -83), abs=1)


def test_graphml_nodes_answer_to_label_and_id(load_network):
    instance = load_network("g.graphml", GRAPHML, keys={"assets": [1, "Paris"], "start": "0"})
    assert (instance.nodes, instance.start) == (("Zürich", "Paris"), "Paris")
    for label in ("Paris", "0"):  # either would be ambiguous
        assert load_network("g.graphml", GRAPHML.replace("Zürich", label)).nodes == ("0", "1")


def test_graphml_numbers_nodes_in_the_order_of_its_edges(load_network):
    nodes = "".join(f'<node id="{node}"/>' for node in "abcd")
    edges = "".join(f'<edge source="{u}" target="{v}"/>' for u, v in ("dc", "ab", "ad"))
    text = f"<graphml><graph>{nodes}{edges}</graph></graphml>"
    assert load_network("g.graphml", text, keys={"assets": ["a"]}).nodes == ("a", "d", "c", "b")


def test_graphml_in_its_declared_encoding(load_network):
    text = '<?xml version="1.0" encoding="ISO-8859-2"?>' + GRAPHML.replace("Paris", "Plzeň")
    assert load_network("g.graphml", text.encode("iso-8859-2")).nodes == ("Plzeň", "Zürich")


def test_messy_graph_from_networkx_and_from_its_graphml(load_network):
    graph = nx.MultiDiGraph()
    trips = [
        ("a", "b", 30.0),
        ("a", "b", 20.0),
        ("b", "b", 5.0),
        ("b", "c", 40.0),
        ("c", "b", 10.0),
    ]
    graph.add_weighted_edges_from(trips, weight="km")
    text = "\n".join(nx.generate_graphml(graph))
    for build in (
        lambda: load_network("g.graphml", text, length="km", speed=10),
        lambda: cbm_gym.from_networkx(graph, length="km", speed=10),
    ):
        with pytest.warns(InstanceWarning) as caught:
            assert build().edges == (("a", "b", 2), ("c", "b", 1))
        words = [re.search("directed|parallel|self-loops", str(w.message))[0] for w in caught]
        assert words == ["directed", "parallel", "self-loops"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b\nb,c", {}, "needs a header with the columns 'from,to' or 'id,x,y'"),
        ("from,to\n", {}, "no rows below the header"),
        ("from,to,To\na,b,c", {}, "line 1: duplicate column 'to'"),
        ("from,to\na,b\nc,\n", {}, "line 3: to: is empty"),
        ('from,to,note\na,b,"x\nb,c,y', {}, "line 2: not valid CSV"),
        ("from,to,periods\na,b,1,5", {}, "line 2: has more cells"),
        ("from,to,periods\na,b,1.5", {}, "line 2: periods: must be a whole number"),
        ("from,to\na,b\nc,d", {}, "{'a', 'b'}, {'c', 'd'}"),
        (EDGES, {"speed": 2}, "speed: needs length"),
        (EDGES, {"speed": 0}, "speed: must be above 0"),
        (EDGES, {"reach": 2}, "reach: is for a list of coordinates"),
        ("from,to,dist\na,b,1", {"speed": 1, "length": "dsit"}, "did you mean 'dist'"),
        ("from,to,km\na,b,-1", {"speed": 1, "length": "km"}, "line 2: a length cannot be"),
        ('from,to,km\na,b,"1,234"', {"speed": 1, "length": "km"}, "line 2: '1,234' is ambiguous"),
        ("id;x;y\na;1.234;0,5", {"reach": 1}, "line 2: '1.234' is ambiguous"),
        ("id;x;y\na;1.234,5;0", {"reach": 1}, "line 2: x: must be a number"),
        ("id,x,y\na,nan,0", {"reach": 1}, "line 2: x: must be a number"),
        (POINTS, {}, "reach: is missing"),
        (POINTS, {"reach": 1.6}, "with reach 1.6: the graph is not connected"),
        (POINTS + "a,9,9", {"reach": 2}, "line 5: duplicate id 'a'"),
        (GRAPHML[:-5], {}, "line 8: not valid XML"),
        (GRAPHML.replace('target="1"', 'target="2"'), {}, "line 7: the edge ends at the unknown"),
        (GRAPHML.replace('id="1"', 'id="0"'), {}, "line 6: duplicate node '0'"),
        (GRAPHML.replace("48.86", "148.86"), {}, "out of range"),
        (GRAPHML, {"speed": 1, "length": "km"}, "line 7: the edge has no attribute 'km'"),
    ],
)
def test_bad_networks(load_network, content, options, message):
    with pytest.raises(InstanceError, match=re.escape(message)):
        load_network("network.txt", content, **options)
