import json

import pytest

import cbm_gym

pytestmark = pytest.mark.filterwarnings("always::cbm_gym.InstanceWarning")


def test_list(cbm):
    listed = json.loads(cbm("list --json")[1])
    assert [item["name"] for item in listed] == list(cbm_gym.BUILT_IN)
    states = {item["name"]: item["states"] for item in listed}
    assert (states["hornsrev"], states["sites100"]) == (80 * 4**80, 108 * 3**100)
    assert "CBMMobile-Lillgrund-v0" in cbm("list")[1]


def test_show(cbm):
    facts = json.loads(cbm("show banana --json")[1])
    assert (facts["states"], facts["warnings"]) == (2304, [])
    assert facts["memory_needed"] >= 8 * 2304
    assert facts["asset_kinds"][0]["mean_time_to_failure"] == pytest.approx(50 + 25 + 50 / 3)
    assert "too much for" in cbm("show hornsrev")[1]


def test_show_with_warnings_odd_names_and_an_asset_that_never_fails(cbm, document, write):
    document |= {"name": "[red]\x1b[2J", "deterioration": [[0.999, 0, 0], [0, 1, 0], [0, 0, 1]]}
    write("x.json", json.dumps(document))
    code, out, err = cbm("show x.json")
    assert (code, err.count("warning: x.json: deterioration: row 0")) == (0, 1)
    assert "[red]\\x1b[2J" in out
    assert "infinite" in out
    assert len(json.loads(cbm("show x.json --json")[1])["warnings"]) == 1


def test_show_a_state_count_with_thousands_of_digits(cbm):
    cbm_gym.save(cbm_gym.generators.path(7200), "x.json")
    assert json.loads(cbm("show x.json --json")[1])["states"] == "4.9e4338"


@pytest.mark.parametrize(
    "source", ["banana-tree", "path", "cycle", "star", "grid", "complete", "random-geometric"]
)
def test_new_from_each_generator(cbm, tmp_path, source):
    assert cbm(f"new {source} --assets 3 --seed 4 --travel 0 --out x.toml")[0] == 0
    instance = cbm_gym.load("x.toml")
    assert (len(instance.assets), instance.travel, instance.name) == (3, 0, "x")
    assert "# The weight of the next period" in (tmp_path / "x.toml").read_text()


def test_new_copies_an_instance(cbm):
    cbm("new complete4 --out x.yaml")
    assert cbm_gym.load("x.yaml").fingerprint == cbm_gym.load("complete4").fingerprint


def test_new_from_a_network_and_a_log_is_self_contained(cbm, write, tmp_path):
    sources = [
        write("roads.csv", "from,to,km\na,b,10\nb,c,20"),
        write("log.csv", "asset,period,condition\na,1,0\na,2,0\na,3,2\na,4,2"),
    ]
    code, out, err = cbm(
        "new roads.csv --length km --speed 10 --asset c --asset a --log log.csv --repair 1,2,3 "
        "--out x.yaml"
    )
    for source in sources:
        source.unlink()
    instance = cbm_gym.load("x.yaml")
    assert (code, instance.nodes) == (0, ("c", "a", "b", "b~c:1"))
    assert instance.assets[0].deterioration[0].tolist() == [0.5, 0, 0.5]
    assert "#   0: [1, 0, 1]" in (tmp_path / "x.yaml").read_text()
    assert "never observed" in out
    assert "never observed" in err


def test_new_says_what_it_understood(cbm, write):
    write("farm.csv", "tag,X,Y\na,10.5,60\nb,10.5,60.1\nc,10.5,60.3\nfar,12,60")
    visits = ["1/2/2001,9", "1/2/2003,9", "1/2/2004,X", "1/2/2005,9", "1/2/2006,8", "1/2/2007,9"]
    write("log.csv", "bridge,seen,deck\n" + "".join(f"b,{visit}\n" for visit in visits))
    line = (
        "new farm.csv --degrees --reach 25 --speed 5 --largest-part --log log.csv --scale 9..8 "
        "--period year --date-format %d/%m/%Y --unknown X --infer-repairs --column asset=bridge "
        "--column period=seen --column condition=deck --out x.yaml --overwrite"
    )
    said = " ".join(cbm(line)[1].split())
    for words in (
        "named by 'tag', at 'X', 'Y' (degrees, with distances in km), joined within 25 km",
        "edges 2, with trips of 2 to 4 periods",
        "columns 'bridge', 'seen', 'deck'; dates as %d/%m/%Y, year to a period",
        "9 3 0.2 (standard error 0.18)",  # one step in five periods: √(0.2 · 0.8 / 5)
        "new is 9, failed is 8 mean life 5.0 periods",
    ):
        assert words in said
    facts = json.loads(cbm(line + " --json")[1])
    assert (facts["edges"], facts["trip_periods"], facts["conditions"]) == (2, [2, 4], ["9", "8"])
    assert (facts["counts"], facts["pairs"]) == ([[0, 1], [0, 0]], [[2, 1], [0, 0]])
    assert facts["standard_errors"][1] == [None, None]


def test_new_orders_a_matrix_by_the_scale(cbm, write):
    write("p.csv", ",bad,good\nbad,1,0\ngood,0.25,0.75")
    code, out, err = cbm("new star --deterioration p.csv --scale good,bad --out x.yaml")
    assert (code, err) == (0, "")
    assert "new is good, failed is bad mean life 4.0 periods" in " ".join(out.split())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("show bananna", "did you mean 'banana'"),
        ("new gird --out x.yaml", "did you mean 'grid'"),
        ("new grid --size 2x2x2 --out x.yaml", "ROWSxCOLUMNS"),
        ("new grid --speed 2 --out x.yaml", "--speed does not apply"),
        ("new grid --largest-part --out x.yaml", "--largest-part does not apply"),
        ("new grid --period year --out x.yaml", "--period does not apply"),
        ("new grid --scale 9..0 --out x.yaml", "--scale does not apply"),
        ("new grid --log a.csv --column deck --out x.yaml", "like asset=bridge"),
        ("new grid --discount 1 --out x.yaml", "discount"),
        ("new grid --repair 1,5 --out x.yaml", "has 2 costs"),
        ("new grid --assets r0c0 --out x.yaml", "--asset takes a node"),
        ("new grid --log a.csv --deterioration b.csv --out x.yaml", "not both"),
        ("new grid --out x.txt", "ends in .json"),
        ("new banana --travel 1 --out x.yaml", "--travel does not apply"),
        ("new roads.csv --out x.yaml", "roads.csv: no such file"),
        ("new grid --out .", "already exists"),
    ],
)
def test_bad_input_is_one_message(cbm, tmp_path, line, message):
    code, out, err = cbm(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "travel", "tight", "words"),
    [
        ("lillgrund-quiet", 1, {"most_worn": 3, "by_default": True}, "as the fleet is quiet"),
        ("hornsrev-quiet", 1, {"most_worn": 3, "by_default": False}, "--most-worn 3 is likely"),
        ("lillgrund-quiet", 10, None, "can be loose"),  # repairs are then made in batches
        ("lillgrund", 1, None, "can be loose"),
        ("hornsrev-team", 1, None, "can be loose"),
        ("lillgrund", 0.5, None, "824.9, published"),
    ],
)
def test_show_says_whether_a_fleet_is_quiet_enough(cbm, name, travel, tight, words):
    cbm_gym.save(cbm_gym.load(name).replace(travel=travel), "mine.json")
    assert json.loads(cbm("show mine.json --json")[1])["tight_bound"] == tight
    assert words in cbm("show mine.json")[1]
