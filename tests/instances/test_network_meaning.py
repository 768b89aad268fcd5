"""Networks in other units, spellings and formats, and results that are probably not meant."""

import re

import networkx as nx
import pytest

import cbm_gym
from cbm_gym import InstanceError, InstanceWarning

pytestmark = pytest.mark.filterwarnings("error::cbm_gym.InstanceWarning")

# At 60° north a degree is 111.2 km northwards and half of that eastwards.
PLACES = "a,5.5,59.9\nb,5.5,60\nc,5.6,60\n"
TRIPS = (("a", "b", 11), ("b", "c", 6))
TRIANGLE = (("a", "b", 2), ("a", "c", 3), ("b", "c", 4))
YED = """<graphml xmlns:y="http://www.yworks.com/xml/graphml"><graph edgedefault="undirected">
<node id="n0"><data key="d"><y:ShapeNode><y:Geometry x="0" y="0" width="20" height="20"/>
<y:NodeLabel>main
depot<y:LabelModel><y:SmartNodeLabelModel/></y:LabelModel></y:NodeLabel></y:ShapeNode></data></node>
<node id="g"><data key="d"><y:GroupNode><y:NodeLabel>site</y:NodeLabel></y:GroupNode></data><graph>
<node id="g::n1"><data key="d"><y:ShapeNode><y:Geometry x="25" y="35" width="30" height="30"/>
<y:NodeLabel>pump</y:NodeLabel></y:ShapeNode></data></node></graph></node>
<edge source="n0" target="g::n1"/></graph></graphml>"""


def roads(*, x="x", y="y", lengths=False, **attributes):
    graph = nx.Graph(**attributes)
    for node, east, north in (line.split(",") for line in PLACES.split()):
        graph.add_node(node, **{x: float(east), y: float(north)})
    for u, v, km in TRIPS:
        graph.add_edge(u, v, **({"length": 1000.0 * km} if lengths else {}))
    return graph


@pytest.fixture(params=["networkx", "graphml", "gml"])
def load_graph(request, load_network):
    def load_graph(graph, **options):
        if request.param == "networkx":
            return cbm_gym.from_networkx(graph, **options)
        lines = getattr(nx, f"generate_{request.param}")(graph)
        return load_network(f"g.{request.param}", "\n".join(lines), **options)

    return load_graph


def test_degrees_in_a_graph(load_graph):
    for crs in ("epsg:4326", "EPSG:4258", "+proj=longlat +datum=WGS84", "WGS 84"):
        assert load_graph(roads(crs=crs), speed=1).edges == TRIPS
    assert load_graph(roads(x="lon_deg", y="lat_deg"), speed=1).edges == TRIPS
    assert load_graph(roads(), speed=1, degrees=True).edges == TRIPS
    planar = load_graph(roads(), speed=0.01, degrees=False)
    assert planar.edges == (("a", "b", 10), ("b", "c", 10))
    with pytest.warns(InstanceWarning, match="look like degrees"):
        assert load_graph(roads(crs="+proj=utm +datum=WGS84"), speed=0.01).edges == planar.edges


def test_a_speed_meant_for_the_edges_own_lengths(load_graph):
    graph = roads(crs="epsg:4326", lengths=True)
    with pytest.raises(InstanceError, match="--length length"):
        load_graph(graph, speed=1000)
    assert load_graph(graph, speed=1000, length="length").edges == TRIPS
    with pytest.warns(InstanceWarning, match="'length' is not used"):
        assert load_graph(graph, speed=1).edges == TRIPS


def test_a_speed_meant_in_degrees(load_graph):
    with pytest.warns(InstanceWarning, match="speed is in km, and a trip takes 111 periods"):
        load_graph(roads(crs="epsg:4326"), speed=0.1)


@pytest.mark.parametrize("axes", [{"x": "lon", "y": "lat"}, {}])
def test_short_straight_lines_are_not_refused_without_a_crs(load_graph, axes):
    with pytest.warns(InstanceWarning, match="not used|rounded to one|look like degrees"):
        instance = load_graph(roads(lengths=True, **axes), speed=40)
    assert instance.edges == (("a", "b", 1), ("b", "c", 1))


def test_rival_coordinates_are_left_out():
    assert not cbm_gym.from_networkx(roads(x="x (m)", y="x (ft)")).positions


def test_a_number_on_a_drawn_edge_is_offered_as_its_length(load_network):
    text = YED.replace('n1"/>', 'n1"><data key="e"><y:EdgeLabel>12</y:EdgeLabel></data></edge>')
    with pytest.warns(InstanceWarning, match="'label' is not used"):
        load_network("g.graphml", text)
    assert load_network("g.graphml", text, length="label", speed=4).edges[0][2] == 3


def test_gml_with_exponents_and_on_one_line(load_network):
    nodes = 'node [ id 0 label "pier 1e2" ] node [ id 1 label "b" ]'
    text = f'Creator "igraph" graph [ {nodes} edge [ source 0 target 1 km 1e+02 ] ]'
    assert load_network("g.gml", text, length="km", speed=10).edges == (("pier 1e2", "b", 10),)
    with pytest.warns(InstanceWarning, match="'value' is not used"):
        load_network("g.gml", text.replace("km", "value"))


def test_a_title_is_no_header(load_network):
    assert load_network("e.csv", "Origin,Destination\nfrom,to\na,b").nodes == ("a", "b")
    assert load_network("p.csv", "Start,End\nid,x,y\na,0,0\nb,0,1", reach=1).nodes == ("a", "b")


def test_the_largest_part(load_graph):
    graph = nx.Graph([("far", "away")])
    graph.add_node("far", x=0.0, y=0.0)
    graph.update(roads())
    with pytest.raises(InstanceError, match="--largest-part"):
        load_graph(graph)
    with pytest.warns(InstanceWarning, match="3 of 5 nodes"):
        instance = load_graph(graph, largest_part=True)
    assert instance.nodes == tuple(instance.positions) == ("a", "b", "c")


@pytest.mark.parametrize(
    "header",
    ["case_id,xlong,ylat", "Turbine,Longitude_WGS84,Latitude_WGS84", ",decimalLongitude,LAT (°)"],
)
def test_spellings_of_degrees(load_network, header):
    assert load_network("p.csv", f"{header}\n{PLACES}", reach=12, speed=1).edges == TRIPS


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        ("farm,WTG,POINT_X,POINT_Y\nf,a,0,0\nf,b,0,1", ("a", "b")),
        ("xcoord,ycoord,depth\n0,0,7.5\n0,1,8.5", ("0", "1")),
        ("id,km_from_port,km_to_shore,utm_x,utm_y\na,1,1,0,0\nb,2,2,0,1", ("a", "b")),
    ],
)
def test_spellings_of_planar_points(load_network, text, nodes):
    assert load_network("p.csv", text, reach=1).edges == ((*nodes, 1),)


@pytest.mark.parametrize(
    "header", ["u,v", "Origin,Destination", "from_node,to_node", "FromID,ToID"]
)
def test_spellings_of_edges(load_network, header):
    assert load_network("e.csv", f"{header},periods\na,b,11\nb,c,6").edges == TRIPS


def test_degrees_chooses_between_two_pairs_of_columns(load_network):
    text = "id,lon,lat,x,y\na,5.5,59.9,0,0\nb,5.5,60,0,10\nc,5.6,60,10,10"
    assert load_network("p.csv", text, reach=12, speed=1, degrees=True).edges == TRIPS
    with pytest.warns(InstanceWarning, match="'x', 'y' are used"):
        assert load_network("p.csv", text, reach=12, speed=1).edges[0] == ("a", "b", 10)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,x,y\n" + PLACES, {"reach": 0.11}, "'x', 'y' look like degrees"),
        ("id,lon,lat\n" + PLACES, {"reach": 12000}, "joined; reach is in km, and 11.2 connects"),
        ("id,lon,lat\n" + PLACES, {"reach": 12, "speed": 1000}, "every trip was rounded to one"),
        ("id,x,y\na,0,0\nb,0,0\nc,1,0\nd,2,0", {"reach": 1}, "coincide with an earlier one (1)"),
        ("id,x,y\na,0,0\nb,1,0\nc,1,1\nTotal:,2,1", {"reach": 1}, "'Total:' became a node"),
        (",a,b,c\na,0,1,2\nb,1,0,3", {}, "without a row of their name are not used: ['c']"),
        ("0,2,999\n2,0,4\n999,4,0", {}, "999 is taken as a length"),
        ("from,to\nDepot,a\na,depot", {}, "'Depot' and 'depot'"),
        *[
            (f"from,to,{heading}\na,b,12", {}, f"{heading!r} is not used")
            for heading in (
                "Hours",
                "length (km)",
                "dist_m",
                "TravelTime",
                "minutes",
                "SHAPE_Length",
                "Entfernung",
            )
        ],
    ],
)
def test_results_that_are_probably_not_meant(load_network, text, options, message):
    with pytest.warns(InstanceWarning, match=re.escape(message)):
        load_network("n.csv", text, **options)


def test_other_columns_are_no_lengths(load_network):
    assert load_network("e.csv", "from,to,district,timestamp\na,b,1,2").edges == (("a", "b", 1),)


def test_the_reach_that_is_offered_connects_the_points(load_network):
    text = "id,x,y\na,0,0\nb,0,300\nc,400,700"
    with pytest.raises(InstanceError, match=r"not connected.* 566 connects all points"):
        load_network("p.csv", text, reach=565)
    assert len(load_network("p.csv", text, reach=566).edges) == 2


def test_yed_labels_positions_and_groups(load_network):
    instance = load_network("g.graphml", YED, speed=10, keys={"start": "g::n1"})
    assert (instance.edges, instance.start) == ((("main depot", "pump", 5),), "pump")
    assert instance.positions == {"main depot": (10, -10), "pump": (40, -50)}
    partly = load_network("g.graphml", YED.replace("main\ndepot", ""), keys={"assets": ["pump"]})
    assert partly.nodes == ("g::n1", "n0")


def test_gml_keeps_the_order_of_its_edges_and_may_repeat_them(load_network):
    nodes = "".join(f'node [ id {i} label "{name}" ]\n' for i, name in enumerate("abcd"))
    edges = "".join(f"edge [ source {u} target {v} ]\n" for u, v in ("32", "01", "03", "01"))
    with pytest.warns(InstanceWarning, match="parallel"):
        instance = load_network("g.gml", f"graph [\n{nodes}{edges}]", keys={"assets": [0]})
    assert instance.nodes == ("a", "d", "c", "b")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",a,b,c\na,0,2,3\nb,2,0,4\nc,3,4,0", "abc"),
        ("Hours from site to site\n\nfrom/to;c;a;b\na;3;-;2,0\nb;4;2;-\nc;-;3;4\nNo tolls", "abc"),
        ("a,b,c\n0,2,3\n2,0,4\n3,4,0", "abc"),
        ("a,0,2,3\nb,2,0,4\nc,3,4,0", "abc"),
        ("a b c\na 0 2 3\nb 2 0 4\nc 3 4 0", "abc"),
        (",a,b,c\na\nb,2\nc,3,4", "abc"),
        ("c,b,a,site\n3,2,0,a\n4,0,2,b\n0,4,3,c", "abc"),
        (",a,b,u\u0308\na,0,2,3\nb,2,0,4\nü,3,4,0", "abü"),
        (",x,y,z\nx,0,2,3\ny,2,0,4\nz,3,4,0", "xyz"),
        (",1,2,3\n1,,2,3\n2,2,,4\n3,3,4,", "123"),
        (",7,2,5\n7,0,2,3\n2,2,0,4\n5,3,4,0", "725"),
        ("0,2,3\n2,0,4\n3,4,0", "012"),
        ("-,2,3\n2,-,4\n3,4,-", "012"),
        ("0.0e+00 2.0e+00 3.0e+00\n2.0e+00 0.0e+00 4.0e+00\n3.0e+00 4.0e+00 0.0e+00", "012"),
    ],
)
def test_matrices_of_travel_times(load_network, text, names):
    name = dict(zip("abc", names, strict=True))
    assert load_network("m.csv", text).edges == tuple((name[u], name[v], k) for u, v, k in TRIANGLE)


def test_a_matrix_with_one_way_and_missing_trips(load_network):
    text = ",a,b,c,d\na,0,25,0,90\nb,20,0,40,inf\nc,0,40,0,10\nd,90,NA,10,0"
    with pytest.warns(InstanceWarning, match=r"zeros off the diagonal \(2\)|the shorter stays"):
        instance = load_network("m.csv", text, speed=10, reach=50)
    assert instance.edges == (("a", "b", 2), ("b", "c", 4), ("c", "d", 1))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("n.txt", "<NUMBER OF NODES> 2\n~ init_node term_node ;\n1 2 ;", "is TNTP"),
        ("n.txt", "NAME: x\nDIMENSION: 2\nNODE_COORD_SECTION\n1 0 0\n2 5 5\nEOF", "is TSPLIB"),
        ("n.shp", b"\0\0\x27\n" + bytes(96), "is a shapefile, which is not read; export its"),
        ("n.zip", b"PK\x03\x04\0\0roads.dbf", "is a shapefile"),
        ("n.geojson", '{"type": "FeatureCollection"}', "is GeoJSON"),
        ("n.xml", '<?xml version="1.0"?><osm><node id="1"/></osm>', "is OpenStreetMap"),
        ("n.gml", "graph [ node [ id 0 ]", "not valid GML"),
        ("n.gml", "graph [ node [ id 0 ] edge [ source 0 target 1 ] ]", "unknown node '1'"),
        ("n.csv", "1,2,5\n2,3,4\n3,1,2", "needs a header"),
        ("n.csv", ",a,b\na,0,1\nc,1,0", "line 3: the row 'c' has no column"),
        ("n.csv", ",a,b\na,0,far\nb,1,0", "line 2: b: must be a number"),
        (
            "n.csv",
            ",a,b\na,0,1.5\nb,1.5,0",
            "without a speed: 'a' to 'b': periods: must be a whole",
        ),
    ],
)
def test_files_that_are_refused_by_name_or_cause(load_network, name, content, message):
    with pytest.raises(InstanceError, match=re.escape(message)):
        load_network(name, content)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",0,1,2\na,0,2,3\nb,2,0,4\nc,3,4,0", "abc"),
        (",a,b,c\n0,0,2,3\n1,2,0,4\n2,3,4,0", "abc"),
        ('"","V1","V2","V3"\n"1",0,2,3\n"2",2,0,4\n"3",3,4,0', "123"),
        ("V1 V2 V3\na NA 2 3\nb 2 NA 4\nc 3 4 NA", "abc"),
        (",0,1,2\n7,0,2,3\n8,2,0,4\n9,3,4,0", "789"),
        (",0,1,2\n1,0,2,3\n2,2,0,4\n3,3,4,0", "123"),
        (",7,2,5\n0,,2,3\n1,2,,4\n2,3,4,", "725"),
        (",7.0,2.0,5.0\n7,0,2,3\n2,2,0,4\n5,3,4,0", "725"),
    ],
)
def test_matrices_that_are_named_on_one_side_and_numbered_on_the_other(load_network, text, names):
    test_matrices_of_travel_times(load_network, text, names)


def test_margins_that_do_not_match_are_named(load_network):
    with pytest.warns(InstanceWarning, match=r"\['X7', 'X8', 'X9'\] are taken for the rows"):
        test_matrices_of_travel_times(load_network, ",X7,X8,X9\n7,0,2,3\n8,2,0,4\n9,3,4,0", "789")


@pytest.mark.parametrize("names", ["123", "567"])
def test_a_first_row_that_may_number_the_nodes(load_network, names):
    text = ",{0},{1},{2}\n{0},0,2,3\n{1},2,0,4\n{2},3,4,0".format(*names)
    with pytest.warns(InstanceWarning, match="write a word in the corner"):
        assert len(load_network("m.csv", "0" + text).assets) == 4
    test_matrices_of_travel_times(load_network, "node" + text, names)


@pytest.mark.parametrize("gap", ["null", "None", "#N/A", "<NA>", "\\N"])
def test_words_for_no_direct_trip(load_network, gap):
    text = f",a,b,c\na,0,11,{gap}\nb,11,0,6\nc,{gap},6,0"
    assert load_network("m.csv", text).edges == TRIPS
    with pytest.raises(InstanceError, match=r"line 4: a: -1 is no length; .* leave it blank"):
        load_network("m.csv", text.replace(gap, "-1"))


def test_whole_numbers_with_a_decimal_point_are_the_same_nodes(load_network):
    with pytest.warns(InstanceWarning, match="'2.0' and '2' are taken as the same"):
        assert load_network("e.csv", "from,to\n1,2.0\n2,3.0").nodes == ("1", "2", "3")
    assert load_network("e.csv", "from,to\n1.0,2.0").nodes == ("1.0", "2.0")
    with pytest.warns(InstanceWarning, match="'1' and '01'"):
        assert load_network("e.csv", "from,to\n1,2\n2,01").nodes == ("1", "2", "01")


@pytest.mark.parametrize("value", ["Inf", "-Inf", "NaN", "NA", "NULL"])
def test_gml_as_r_writes_it(load_network, value):
    edge = f"edge [ source 0 target 1 capacity {value} km 3 ]"
    text = f'graph [ node [ id 0 label "to Inf" ] node [ id 1 label "b" ] {edge} ]'
    assert load_network("g.gml", text, length="km", speed=1).edges == (("to Inf", "b", 3),)
