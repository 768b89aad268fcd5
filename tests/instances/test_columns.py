"""Which column plays which role, and that each remedy works when it is followed."""

import json
import re
import shlex

import networkx as nx
import pytest

import cbm_gym
from cbm_gym import InstanceError, InstanceWarning, estimate_deterioration

pytestmark = pytest.mark.filterwarnings("error::cbm_gym.InstanceWarning")

ROADS = (("a", "b", 2), ("b", "c", 3))
# One step in two periods, then one in one.
VISITS = [(2001, 0), (2002, 0), (2003, 1), (2004, 2), (2005, 2)]
P = [[0.5, 0.5, 0], [0, 0, 1], [0, 0, 1]]


def offered(message):
    """The columns that a message's flags name."""
    flags = shlex.split(re.search(r"\((--column .*?)\)(,|$)", str(message))[1])
    return dict(flag.split("=") for flag in flags[1::2])


def roads(header):
    """The ends, two columns of decoys, and the periods."""
    return f"{header},periods\na,b,0,7,2\nb,c,7,9,3\n"


def log(header):
    """The asset, time and condition, and a decoy that changes with every row."""
    return f"{header}\n" + "".join(f"a,{year},{x},{2 * year}\n" for year, x in VISITS)


@pytest.mark.parametrize(
    "header",
    [
        "from_node,to_node,source,note",
        "OriginID,DestinationID,DestinationRank,n",
        "origin,dest,source,n",
        "from,to,from_km,to_km",
        "Start,End,start_date,end_date",
        "SourceID,TargetID,origin,n",
    ],
)
def test_ends_that_alone_fit(load_network, header):
    assert load_network("e.csv", roads(header)).edges == ROADS


@pytest.mark.parametrize(
    "header",
    [
        "from_place,to_place,m,n",
        "from_node,to_node,start,end",
        "source,target,from_km,to_km",
        "InputID,TargetID,m,n",
        "start,end,start_x,end_x",
        "from,target,source,n",
        "from,to,start_node,end_node",
    ],
)
def test_a_doubt_about_the_ends_is_named_with_the_option_that_settles_it(load_network, header):
    with pytest.warns(InstanceWarning, match="is taken") as caught:
        assert load_network("e.csv", roads(header)).edges == ROADS
    columns = {key: name for doubt in caught for key, name in offered(doubt.message).items()}
    assert load_network("e.csv", roads(header), columns=columns).edges == ROADS


@pytest.mark.parametrize("header", ["start_node,end_node,from_km,to_km", "u_id,v_id,u_x,v_x"])
def test_rival_ends_are_refused_until_they_are_named(load_network, header):
    with pytest.raises(InstanceError, match=r"both .* fit the column") as refusal:
        load_network("e.csv", roads(header))
    assert load_network("e.csv", roads(header), columns=offered(refusal.value)).edges == ROADS


def test_columns_that_have_no_known_heading(load_network):
    text = roads("station1,station2,line,n")
    with pytest.raises(InstanceError, match="--column from=HEADING --column to=HEADING"):
        load_network("e.csv", text)
    assert (
        load_network("e.csv", text, columns={"from": "station1", "to": "Station2"}).edges == ROADS
    )
    for columns in ({"form": "line"}, {"from": "line", "x": "n"}, "line"):
        with pytest.raises(InstanceError, match="columns: takes"):
            load_network("e.csv", text, columns=columns)


def test_coordinates_under_other_headings(load_network):
    text = "n,tag,Ost,Nord\n1,a,0,0\n2,b,0,2\n3,c,3,2"
    columns = {"x": "Ost", "y": "Nord"}
    planar = load_network("p.csv", text, reach=3, speed=1, columns=columns | {"id": "tag"})
    assert planar.edges == ROADS
    degrees = {"longitude": "Ost", "latitude": "Nord", "id": "tag"}
    assert load_network("p.csv", text, reach=340, speed=111, columns=degrees).edges == ROADS
    graph = nx.path_graph("abc")
    for node, (x, y) in planar.positions.items():
        graph.add_node(node, Ost=x, Nord=y)
    graphml = "\n".join(nx.generate_graphml(graph))
    assert load_network("g.graphml", graphml, speed=1, columns=columns).edges == ROADS
    assert cbm_gym.from_networkx(graph, speed=1, columns=columns).edges == ROADS


def test_rival_coordinates_of_a_graph_matter_only_for_distances():
    graph = nx.path_graph("abc")
    for node, x, y in (("a", 0, 0), ("b", 0, 2), ("c", 3, 2)):
        graph.add_node(node, utm_x=x, utm_y=y, label_x=y, label_y=y)
    assert cbm_gym.from_networkx(graph).edges == (("a", "b", 1), ("b", "c", 1))
    with pytest.raises(InstanceError, match="both 'utm_x' and 'label_x' fit"):
        cbm_gym.from_networkx(graph, speed=1)
    columns = {"x": "utm_x", "y": "utm_y"}
    assert cbm_gym.from_networkx(graph, speed=1, columns=columns).edges == ROADS


def test_a_repeated_point_is_dropped(load_network):
    text = "id,x,y\na,0,0\nb,0,2\nb,0,2\nc,3,2"
    with pytest.warns(InstanceWarning, match=r"repeated points were dropped \(1\)"):
        assert load_network("p.csv", text, reach=3, speed=1).edges == ROADS


@pytest.mark.parametrize("names", ["  ", "xx", "x "])
def test_points_are_named_by_a_column_that_tells_them_apart(load_network, names):
    text = "name,node_id,x_coord,y_coord\n{},7,0,0\n{},8,1,0".format(*names)
    assert load_network("p.csv", text, reach=1).nodes == ("7", "8")


@pytest.mark.parametrize(
    "header",
    [
        "asset,inspected,condition,next_due_date",
        "bridge,date,condition,inspector_name",
        "Structure Number,Survey Year,PCI,Year Built",
        "section_id,year,Condition Score,inspection_id",
    ],
)
def test_columns_of_a_log_that_alone_fit(write, header):
    estimate = estimate_deterioration(write("log.csv", log(header)))
    assert estimate.deterioration.tolist() == P


@pytest.mark.parametrize(
    ("header", "rivals"),
    [
        ("Asset ID,Inspection Date,Condition Score,Asset Type", "'Asset ID' and 'Asset Type'"),
        ("bridge,year,rating,contractor_name", "'bridge' and 'contractor_name'"),
        ("id,survey_year,rating,opening_year", "'survey_year' and 'opening_year'"),
        ("id,year,DECK_COND_058,SUBSTRUCTURE_COND_060", "'DECK_COND_058' and 'SUBSTRUCTURE"),
    ],
)
def test_rivals_in_a_log_are_refused_until_one_is_named(write, header, rivals):
    path = write("log.csv", log(header))
    with pytest.raises(InstanceError, match=f"both {rivals}") as refusal:
        estimate_deterioration(path)
    assert estimate_deterioration(path, columns=offered(refusal.value)).deterioration.tolist() == P


@pytest.mark.parametrize(
    "header",
    [
        "valve_id,year,condition,n",
        "id,year,rating,state",
        "id,year,deck_rating,n",
        "asset,period,condition,date",
    ],
)
def test_a_doubt_about_a_log_is_named_with_the_option_that_settles_it(write, header):
    path = write("log.csv", log(header))
    with pytest.warns(InstanceWarning, match="is taken") as caught:
        assert estimate_deterioration(path).deterioration.tolist() == P
    columns = offered(caught[0].message)
    assert estimate_deterioration(path, columns=columns).deterioration.tolist() == P


def test_a_due_date_is_never_the_time_of_an_inspection(write):
    with pytest.raises(InstanceError, match=r"fits period, so set .*--column period="):
        estimate_deterioration(write("log.csv", log("asset,seen,condition,next_due_date")))


def test_the_command_hands_each_column_to_its_file(cbm, write):
    write("e.csv", roads("A,B,m,n"))
    write("log.csv", log("what,year,condition,n"))
    line = "new e.csv --log log.csv --column from=A --column to=B --column asset=what --out x.json"
    assert cbm(line)[::2] == (0, "")
    instance = cbm_gym.load("x.json")
    assert (instance.edges, instance.assets[0].deterioration.tolist()) == (ROADS, P)
    assert "--column does not apply" in cbm("new star --column from=A --out y.json")[2]


@pytest.mark.parametrize("content", [{"durations": [[0, 4], [4, 0]]}, [[0, 4], [4, 0]]])
def test_json_is_read_only_as_an_instance(cbm, write, content):
    write("times.json", json.dumps(content))
    assert "read only as an instance; export" in cbm("new times.json --speed 6 --out x.json")[2]


@pytest.mark.parametrize("ends", ["from_m,to_m", "From (km),To (km)", "start_pos,end_pos"])
def test_places_along_a_road_are_not_taken_for_its_ends_in_silence(load_network, ends):
    text = f"site_a,site_b,{ends},periods\na,b,0,7,2\nb,c,7,9,3\n"
    with pytest.warns(InstanceWarning, match="loose fit"):
        load_network("e.csv", text)
    assert load_network("e.csv", text, columns={"from": "site_a", "to": "site_b"}).edges == ROADS
