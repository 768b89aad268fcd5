import errno
import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import cbm_gym
import naive
from cbm_gym import Asset, InputError, Instance, InstanceError, InstanceWarning, load, save

SUFFIXES = ["json", "yaml", "toml"]
YAML = """\
discount: 0.9
costs: {repair: 1, downtime: 2, travel: 1e-3}
deterioration: [[0.9, 0.1], [0, 1]]
assets: all
edges:
  - [no, 010]
  - [010, NA, 2]
  - [NA, Zürich]
  - [null, 1.50]
  - [null, no]
start: null
description:
"""


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_round_trip_is_exact(suffix, tmp_path):
    instances = [*map(load, cbm_gym.BUILT_IN), *map(naive.random_instance, range(15))]
    for instance in instances:
        save(instance, tmp_path / f"x.{suffix}", overwrite=True)
        assert load(tmp_path / f"x.{suffix}") == instance


@pytest.mark.parametrize(
    ("suffix", "parse"), [("json", json.loads), ("yaml", yaml.safe_load), ("toml", tomllib.loads)]
)
def test_other_parsers_read_what_is_saved(suffix, parse, tmp_path):
    save("complete6", tmp_path / f"x.{suffix}")
    assert parse((tmp_path / f"x.{suffix}").read_text("utf-8")) == cbm_gym.to_dict(
        load("complete6")
    )


@given(st.text(min_size=1, max_size=20) | st.sampled_from(["<<", "~", "null", " a ", "\x85\u2028"]))
def test_any_name_survives(tmp_path_factory, text):
    asset = Asset(text, [[0.5, 0.5], [0, 1]], 1, 1e-7, condition=1)
    instance = Instance(assets=[asset], travel=0, discount=0, name=text, positions={text: (0, 1)})
    for suffix in SUFFIXES:
        path = tmp_path_factory.getbasetemp() / f"name.{suffix}"
        save(instance, path, overwrite=True)
        assert load(path) == instance


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_1_still_open(suffix):
    instance = load(Path(__file__).parents[1] / "fixtures" / f"instance-1.{suffix}")
    assert instance.nodes == ("pump", "Zürich", "010", "010~Zürich:1")
    assert (instance.shape, instance.state().tolist()) == ((3, 2, 4), [0, 1, 2])
    assert instance.assets[1].repair == (7, 7)
    assert instance.positions["Zürich"] == (2, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_yaml_names_stay_text_in_any_encoding(write, encoding):
    instance = load(write("x.yml", YAML.replace("\n", "\r\n").encode(encoding)))
    assert instance.nodes[:6] == ("no", "010", "NA", "Zürich", "null", "1.50")
    assert (instance.travel, instance.start, instance.description) == (0.001, "null", "")


def test_windows_1252_is_read_with_a_notice(write):
    with pytest.warns(InstanceWarning, match="line 8 is not UTF-8, so 'ü'"):
        assert load(write("x.yaml", YAML.encode("cp1252"))) == load(write("y.yaml", YAML))


def test_keys_in_other_case_and_with_spaces(document, write):
    untidy = json.dumps(document).replace('"costs"', '" Costs"').replace("travel", "TRAVEL ")
    assert load(write("X.JSON", untidy)) == cbm_gym.from_dict(document)


def test_yaml_anchors_and_merges(write):
    text = """
    discount: 0.5
    costs: {travel: 0}
    edges: [[a, b], [b, c]]
    assets:
      - &pump {node: a, repair: 1, downtime: 2, deterioration: &p [[0.5, 0.5], [0, 1]]}
      - {node: b, <<: *pump, downtime: 3}
      - {node: c, repair: 4, downtime: 5, deterioration: *p}
    """
    assets = load(write("x.yaml", text)).assets
    assert [(a.node, a.repair[0], a.downtime) for a in assets] == [
        ("a", 1, 2),
        ("b", 1, 3),
        ("c", 4, 5),
    ]


def test_a_warning_comes_once_with_file_and_field(document, write):
    own = {"deterioration": [[0.5, 0.499], [0, 1]], "repair": [2, 1]}
    document["assets"] = [{"node": node, **own} for node in "abc"]
    path = write("x.json", json.dumps(document))
    with pytest.warns(InstanceWarning) as caught:
        instance = load(path)
    places = [str(warning.message).split(": ")[:2] for warning in caught]
    assert places == [[str(path), "assets[0].deterioration"], [str(path), "assets[0].repair"]]
    assert len({id(asset.deterioration) for asset in instance.assets}) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.json", '{"discount": 0.5, "discount": 0.9}', "duplicate key 'discount'"),
        ("x.yaml", YAML + "discount: 0.5", "line 13: duplicate key 'discount'"),
        ("x.toml", "discount = 0.5\ndiscount = 0.9\n", "duplicate key.*line 2"),
        ("x.json", '{\n"discount": 0.5,}', r"line 2, column \d+: not valid JSON"),
        ("x.json", "[]", "must be a mapping"),
        ("x.json", "9" * 5000, "thousands of digits"),
        ("x.yaml", "a: [1\nb: 2", "line 2: not valid YAML"),
        ("x.yaml", YAML + "---\n" + YAML, "second document"),
        ("x.yaml", "name: &a [*a]", "not defined above"),
        ("x.yaml", YAML.replace("1e-3", ".nan"), "costs.travel: must be a number"),
        ("x.yaml", YAML.replace("1e-3", "!!python/name:math.pi ''"), "must be a number"),
        ("x.yaml", YAML.replace("0.9\n", "1\n").encode("cp1252"), "discount"),
        ("x.yaml", YAML.encode() + b"# \xe9", "line 13: is not valid utf-8"),
        ("x.yaml", " \n", "is empty"),
        ("x.csv", "from,to\na,b", "cbm new"),
    ],
)
def test_bad_files_are_named(write, name, content, message):
    path = write(name, content)
    with pytest.raises(InstanceError, match=message) as refusal:
        load(path)
    assert str(refusal.value).startswith(f"{path}: ")


@pytest.mark.parametrize(
    "source", ["missing.yaml", ".", "", "a\0.json", "x" * 5000 + ".json", None]
)
def test_what_is_not_a_file(source):
    with pytest.raises(InstanceError):
        load(source)


def test_save_does_not_overwrite_unasked(write):
    path = write("x.json", "mine")
    with pytest.raises(InputError, match="already exists"):
        save("banana", path)
    assert path.read_text() == "mine"


def test_full_disk_leaves_the_earlier_file(write, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = write("x.json", "mine")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*x\.json"):
        save("banana", path, overwrite=True)
    assert [file.read_text() for file in path.parent.iterdir()] == ["mine"]


def test_kill_leaves_the_earlier_file_and_loading_json_is_light(write):
    path = write("x.json", "mine")
    script = """
import os, sys, cbm_gym
cbm_gym.load("banana")
print(sorted({"yaml", "networkx", "scipy.spatial", "pyexpat"} & set(sys.modules)), flush=True)
os.fsync = lambda _: os._exit(9)
cbm_gym.save("banana", sys.argv[1], overwrite=True)
"""
    run = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert (run.returncode, run.stdout, path.read_text()) == (9, "[]\n", "mine")
