"""Solve and tune the built-in instances anew, and rewrite cbm_gym/instances/references.toml.

    python benchmarks/references.py

It takes about ten minutes. Bounds and best known costs stay as they are: see the file's head.
"""

import json
import tomllib
from pathlib import Path
from unittest import mock

import cbm_gym
from cbm_solvers.exact.solving import solve_closely
from cbm_solvers.heuristics import baselines

FILE = Path(cbm_gym.__file__).parent / "instances" / "references.toml"
HEAD = """\
# What ships about each built-in instance. An entry holds for the instance with that fingerprint,
# whatever its name. `python benchmarks/references.py` writes the optima and the rules' parameters.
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
        found |= {key: before[key] for key in ("bound", "best_known")}
    else:
        found["optimum"] = solve_closely(instance).cost
    rules = {rule: tuned(rule, instance) for rule in baselines.rules_for(instance)}
    return found | {rule: parameters for rule, parameters in rules.items() if parameters}


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)


if __name__ == "__main__":
    before, text = tomllib.loads(FILE.read_text("utf-8")), HEAD
    for name in cbm_gym.BUILT_IN:
        lines = (f"{k} = {toml(v)}\n" for k, v in entry(name, before.get(name, {})).items())
        text += f"\n[{name}]\n{''.join(lines)}"
    FILE.write_text(text, encoding="utf-8")
