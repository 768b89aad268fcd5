"""Files past the limits, and damaged ones. benchmarks/limits.py measures time and memory."""

import contextlib
import json
import random

import pytest

import cbm_gym
from cbm_gym import Instance, InstanceError, generators, load
from cbm_gym.files.writing import write_document

LAUGHS = "a0: &a0 [x, x]\n" + "".join(
    f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]\n" for k in range(1, 12)
)
FILES = {
    "large.json": (lambda: " " * 2**25 + "{}", "32 MB"),
    "deep.json": (lambda: "[" * 100_000, "32 levels"),
    "deep.yaml": (lambda: "[" * 100, "32 levels"),
    "deep.toml": (lambda: "a = " + "[" * 100_000, "32 levels"),
    "dotted.toml": (lambda: "a" + ".a" * 100_000 + " = 1", "100 dots"),
    "all-dotted.toml": (lambda: "".join(f"[k{k}.'a'.a]\n" for k in range(100)), "100 dots"),
    "headers.toml": (lambda: "[k]\n" * 300_001, "300,000 keys"),
    "digits.toml": (lambda: "a = 0." + "1" * 5000, "thousands of digits"),
    "laughs.yaml": (lambda: LAUGHS, "aliases"),
    "lists.json": (lambda: "[" + "[]," * 600_000 + "[]]", "500,000 lists"),
    "keys.json": (lambda: "{" + '"k":0,' * 300_001, "300,000 keys"),
    "keys.toml": (lambda: "k=0\n" * 300_001, "300,000 keys"),
}


@pytest.mark.parametrize("name", FILES)
def test_files_past_the_limits(write, name):
    content, message = FILES[name]
    with pytest.raises(InstanceError, match=message):
        load(write(name, content()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [["a", "c", 10**9]]}, "trip of 1,000,000,000 periods"),
        ({"edges": [["a", "b", 50_000], ["b", "c", 50_000]]}, "100,001 nodes"),
        ({"edges": [["a", "c"]] * 250_001}, "limit is 250,000"),
        ({"edges": [["a", "c" * 201]]}, "longer than 200"),
        ({"assets": ["a"] * 10_001}, "limit of 10,000"),
        ({"deterioration": [[1]] * 1001}, "1,000 conditions"),
    ],
)
def test_instances_past_the_limits(document, change, message):
    with pytest.raises(InstanceError, match=message):
        cbm_gym.from_dict(document | change)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('<?xml version="1.0"?><!DOCTYPE g [<!ENTITY a "aa">]><graphml/>', {}, "entities"),
        ("<graphml>" + "<a>" * 40, {}, "32 levels"),
        ("from,to,km\na,b,1e300", {"length": "km", "speed": 1e-300}, "limit is 100,000"),
        ("id,x,y\n" + "".join(f"{k},0,0\n" for k in range(999)), {"reach": 1}, "is 250,000"),
        # The rest are cut off, which shows that they are counted before they are parsed.
        ("graph [" + " node [" * 100_001, {}, "100,000 nodes"),
        ("<graphml>" + "<edge " * 250_001, {}, "250,000 edges"),
        (("1," * 1500 + "1\n") * 400 + '"', {}, "250,000 edges.*--reach"),
    ],
    ids=["entities", "nesting", "trip", "dense", "gml", "graphml", "matrix"],
)
def test_networks_past_the_limits(load_network, content, options, message):
    with pytest.raises(InstanceError, match=message):
        load_network("network.txt", content, **options)


@pytest.mark.parametrize("suffix", ["json", "yaml", "toml"])
def test_brackets_and_dots_in_text_are_not_nesting(tmp_path, suffix):
    instance = generators.path(2, description='"' + "[{." * 200 + "\\")
    cbm_gym.save(instance, tmp_path / f"x.{suffix}")
    assert load(tmp_path / f"x.{suffix}") == instance


@pytest.mark.parametrize("suffix", ["json", "yaml", "toml"])
def test_too_many_conditions_in_a_file(document, tmp_path, suffix):
    write_document(document | {"deterioration": [[1]] * 1001}, tmp_path / f"x.{suffix}")
    with pytest.raises(InstanceError, match="1,000 conditions"):
        load(tmp_path / f"x.{suffix}")


def test_a_long_chain_of_aliases_is_an_ordinary_mistake(document, write):
    links = ", ".join(f"&a{k + 1} {{repair: *a{k}}}" for k in range(5000))
    text = json.dumps(document)[:-1] + f", description: [&a0 x, {links}], name: *a5000}}"
    with pytest.raises(InstanceError, match="name: must be text"):
        load(write("x.yaml", text))


def test_the_largest_graph_loads(document):
    instance = cbm_gym.from_dict(document | {"edges": [["a", "c", 99_999]]})
    assert len(instance.nodes) == 100_000


SOURCES = {
    "p.csv": ",new,worn,failed\nnew,90%,10%,\nworn,,80%,20%\nfailed,,,100%\n",
    "bare.csv": "0.9,0.1,0\n0,0.8,0.2\n0,0,1\n",
    "edges.csv": "from;to;km\na;b;1,5\nb;c;4\n",
    "points.csv": "id,lon,lat\na,0,0\nb,0.01,0\nc,0.01,0.02\n",
    "times.csv": ",a,b,c\na,0,2,-\nb,2,0,1\nc,-,1,0\n",
    "g.gml": 'graph [\nnode [ id 0 label "a" graphics [ x 1 y 2 ] ]\nnode [ id 1 label "c" ]\n'
    "edge [ source 0 target 1 periods 2 ]\n]",
    "g.graphml": '<?xml version="1.0" encoding="ascii"?><graphml><key id="k" attr.name="km">'
    '<default>2</default></key><graph><node id="a"><data key="x">1</data><data key="y">1</data>'
    '</node><node id="c"/><edge source="a" target="c"><data key="k">3</data></edge>'
    "</graph></graphml>",
}
KEYS = {
    "p.csv": {"deterioration": "p.csv"},
    "bare.csv": {"deterioration": "bare.csv"},
    "edges.csv": {"edges": None, "network": {"file": "edges.csv", "length": "km", "speed": 2}},
    "points.csv": {"edges": None, "network": {"file": "points.csv", "reach": 3, "speed": 1}},
    "times.csv": {"edges": None, "network": {"file": "times.csv"}},
    "g.gml": {"edges": None, "network": {"file": "g.gml"}},
    "g.graphml": {"edges": None, "network": {"file": "g.graphml", "length": "km", "speed": 2}},
}
PIECES = [*"[]{}\"',;:-#&*!<>=%.e09 \t\n\0\\²", "1e999", "nan", "null", "<<: ", "9" * 30, "\\ud800"]
ODDITIES = [None, True, -1, 1.5, 10**400, float("nan"), "", "x", "1e999", [], [[]], {}, {1: 2}]


def damaged(data, rng):
    for _ in range(rng.randint(1, 2)):
        start = rng.randrange(len(data) + 1)
        piece = rng.choice([b"", rng.randbytes(1), *[rng.choice(PIECES).encode()] * 4])
        data = data[:start] + piece + data[start + rng.choice([0, 0, 1, 1, 5, len(data)]) :]
    return data


@pytest.mark.filterwarnings("ignore::cbm_gym.InstanceWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", ["x.json", "x.yaml", "x.toml", *SOURCES])
def test_damaged_files_give_an_instance_or_an_instance_error(document, write, name):
    path = write(name, SOURCES.get(name, ""))
    if name in SOURCES:
        main = write("main.json", json.dumps(document | KEYS[name]))
    else:
        cbm_gym.save(cbm_gym.from_dict(document), main := path, overwrite=True)
    assert load(main).nodes[:2] == ("a", "c")
    clean, rng = path.read_bytes(), random.Random(name)
    for _ in range(200):
        path.write_bytes(damaged(clean, rng))
        with contextlib.suppress(InstanceError):
            assert isinstance(load(main), Instance)


@pytest.mark.filterwarnings("ignore::cbm_gym.InstanceWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(("stamp", "period"), [("{}", None), ("13/05/202{}", "year")])
def test_damaged_logs_give_an_estimate_or_an_instance_error(write, stamp, period):
    rows = (f"a,{stamp.format(t)},{x},\n" for t, x in [(1, 0), (3, 0), (4, 1), (7, 2)])
    clean, rng = ("asset,period,condition,repaired\n" + "".join(rows)).encode(), random.Random(0)
    for _ in range(100):
        with contextlib.suppress(InstanceError):
            estimate = cbm_gym.estimate_deterioration(
                write("log.csv", damaged(clean, rng)), period=period
            )
            assert estimate.deterioration.sum(axis=1) == pytest.approx(1)


def variations(value):
    """Copies of `value` with one part replaced by something odd."""
    yield from ODDITIES
    if isinstance(value, dict):
        for key, item in value.items():
            yield from (value | {key: changed} for changed in variations(item))
    elif isinstance(value, list):
        for i, item in enumerate(value):
            yield from ([*value[:i], changed, *value[i + 1 :]] for changed in variations(item))


@pytest.mark.filterwarnings("ignore::cbm_gym.InstanceWarning", "error::RuntimeWarning")
def test_any_value_anywhere_gives_an_instance_or_an_instance_error(document, write, tmp_path):
    own = {"node": "c", "condition": 1, "repair": [1, 2], "deterioration": [[0.5, 0.5], [0, 1]]}
    document |= {"assets": ["a", own], "start": "b", "positions": {"a": [0, 0]}}
    document |= {"format_version": 1, "name": "x"}
    write("edges.csv", SOURCES["edges.csv"])
    for changed in [*variations(document), *variations(document | KEYS["edges.csv"])]:
        with contextlib.suppress(InstanceError):
            instance = cbm_gym.from_dict(changed, folder=tmp_path)
            assert instance.fingerprint
