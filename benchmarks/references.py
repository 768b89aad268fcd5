"""Solve and tune the built-in instances anew, and rewrite cbm_gym/instances/references.toml.

    python benchmarks/references.py [NAME ...]

All of them, with the held-out ones, take about 15 minutes. Bounds and best known costs that the
file has stay as they are: see its head.
"""

import json
import math
import sys
import tomllib
from pathlib import Path
from unittest import mock

import cbm_gym
from cbm_gym.instances.catalog import HELD_OUT
from cbm_solvers import lower_bound
from cbm_solvers.exact.solving import solve_closely
from cbm_solvers.heuristics import baselines

FILE = Path(cbm_gym.__file__).parent / "instances" / "references.toml"
HEAD = """\
# What ships about each built-in and held-out instance. An entry holds for that fingerprint,
# under any name. `python benchmarks/references.py` writes the optima and the rules' parameters.
# A bound is what its command proved, rounded down. A best known cost is that of the policy's record
# in benchmarks/records, where `pretrained` is `policy-iteration`.
"""


def tuned(rule, instance):
    """As if no parameters shipped."""
    with mock.patch.object(baselines, "published_parameters", return_value=None):
        return baselines.baseline(rule, instance).parameters


def entry(name, before):
    instance = cbm_gym.load(name)
    found = {"fingerprint": instance.fingerprint}
    if "bound" in before:
        found |= {key: before[key] for key in ("bound", "best_known") if key in before}
    elif name in cbm_gym.SUITES["test-quiet"]:
        value = math.floor(1000 * lower_bound(instance, most_worn=3)) / 1000
        found["bound"] = {"value": value, "command": f"cbm bound {name} --most-worn 3"}
    else:
        found["optimum"] = solve_closely(instance).cost
    names = baselines.rules_for(instance)
    if name in HELD_OUT:  # only the rule with which every run without an optimum is paired
        names = ["index"] if "bound" in found else []
    rules = {rule: tuned(rule, instance) for rule in names}
    return found | {rule: parameters for rule, parameters in rules.items() if parameters}


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)


if __name__ == "__main__":
    entries = tomllib.loads(FILE.read_text("utf-8"))
    for name in sys.argv[1:] or cbm_gym.BUILT_IN + HELD_OUT:
        entries[name] = entry(name, entries.get(name, {}))
        tables = (
            f"\n[{title}]\n" + "".join(f"{key} = {toml(value)}\n" for key, value in found.items())
            for title, found in entries.items()
        )
        FILE.write_text(HEAD + "".join(tables), encoding="utf-8")
