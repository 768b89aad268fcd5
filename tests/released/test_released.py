"""Programs made for a release keep working. Additions pass; changes do not.

`record.py` wrote each release's folder with that release. Never write one again.
"""

import pkgutil

import gymnasium
import pytest

import cbm_gym
from released import behaviour, frameworks, interface, models
from released.pins import assert_holds, each, recorded


def takes_the_same_calls(now, then):
    """Whether no parameter has gone, moved or changed, and every new one is optional."""
    before, after = ([p for p in side if p.startswith("POSITIONAL")] for side in (then, now))
    added = set(now) - set(then)
    return (
        set(then) <= set(now) | {p.partition("=")[0] for p in now}  # it may gain a default
        and after[: len(before)] == before
        and all("=" in p or p.startswith("VAR_") for p in added)
    )


@pytest.mark.parametrize(
    ("function", "passes"),
    [
        (lambda a, b=1, new=0, *, newer=0, c=2: None, True),
        (lambda a, b=1, *, c: None, False),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
        (lambda a, b=1, *, c=3: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=1: None, False),
    ],
)
def test_only_additions_pass(function, passes):
    then = interface.parameters(lambda a, b=1, *, c=2: None)
    assert takes_the_same_calls(interface.parameters(function), then) == passes


@each("exports")
def test_exported_names(name, then):
    module, attribute = name.split(":")
    assert attribute in pkgutil.resolve_name(module).__all__
    now = interface.exported(pkgutil.resolve_name(name))
    assert takes_the_same_calls(now.get("parameters", []), then.get("parameters", []))
    for key in then.keys() & {"bases", "items"}:
        assert set(then[key]) - {"object"} <= set(now[key])
    if "fields" in then:
        assert now["fields"][: len(then["fields"])] == then["fields"]
        members = dict.fromkeys(now["fields"]) | now["members"]
        for member, parameters in then["members"].items():
            assert (members[member] is None) == (parameters is None), member
            assert takes_the_same_calls(members[member] or [], parameters or []), member


@each("commands")
def test_commands(name, then):
    now = interface.commands()[name]
    count = len(then["arguments"])
    assert now["arguments"][:count] == then["arguments"]
    assert {flag: now["options"].get(flag) for flag in then["options"]} == then["options"]
    added = [usage for flag, usage in now["options"].items() if flag not in then["options"]]
    assert not any(usage.endswith("required") for usage in added + now["arguments"][count:])


@each("ids")
def test_ids(name, then):
    assert behaviour.registration(name) == then


@each("trajectories")
def test_seeded_trajectories(name, then):
    env_id, arguments = behaviour.trajectory_cases(pin[1] for pin in recorded("ids"))[name]
    assert_holds(behaviour.trajectory(env_id, **arguments), then)


@each("frameworks")
def test_seeded_trajectories_in_other_frameworks(name, then):
    assert_holds(frameworks.trajectory(name), then)


@each("generated")
def test_generated_instances(name, then):
    assert behaviour.generated(name) == then


@each("policies")
def test_policies(name, then):
    assert behaviour.policy_actions(name) == then


@each("models", with_folder=True)
def test_saved_models_load_and_act_as_they_did(folder, name, then):
    assert models.pickled_paths(folder / name) == then["paths"]
    model = models.ALGORITHMS[name].load(folder / name, device="cpu")
    assert models.outputs(model) == pytest.approx(then["outputs"], abs=1e-5)
    if name == "graph.zip":
        instance, built_in = model.policy_kwargs["instance"], cbm_gym.load(models.INSTANCE)
        assert (instance, instance.fingerprint) == (built_in, built_in.fingerprint)
    else:  # its type tells `score` what the actions mean; they are as many as the standard ones
        env = gymnasium.make("CBMMobile-v0", actions="assets")
        assert type(model.action_space) is type(env.action_space)
