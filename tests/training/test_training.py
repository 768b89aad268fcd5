import json
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import filelock
import pytest
from typer.main import get_command
from typer.testing import CliRunner

import cbm_solvers
import naive
from cbm_cli.main import app
from cbm_gym import Asset, InputError, Instance
from cbm_training import AGENTS, load, train
from cbm_training.curve import read_curve

torch = pytest.importorskip("torch")

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator  # noqa: E402

from cbm_training.agents import algorithm  # noqa: E402
from cbm_training.agents.stock import ModelLearner  # noqa: E402

FIXTURES = Path(__file__).parents[1] / "fixtures" / "training"
TINY = {"num_envs": 4, "hidden": [4], "batch_size": 64}
WEAR = [[0.8, 0.2, 0], [0, 0.8, 0.2], [0, 0, 1]]
PAIR = Instance(
    assets=[Asset("a", WEAR, [1, 1, 6], 5), Asset("b", WEAR, 2, 3)],
    edges=[("a", "b", 2)],
    travel=0.1,
    discount=0.9,
)


def tiny(instance=PAIR, agent="ppo", **arguments):
    return train(instance, agent, **{"steps": 256, "settings": TINY, "curve_points": 0} | arguments)


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def interrupt_at(monkeypatch, share):
    """Press Ctrl-C once, when that share of the budget is spent. Returns the shares learnt at."""
    learn, shares = ModelLearner.learn, []

    def interrupted(self, spent):
        shares.append(spent)
        if spent == share and shares.count(share) == 1:
            raise KeyboardInterrupt
        return learn(self, spent)

    monkeypatch.setattr(ModelLearner, "learn", interrupted)
    return shares


@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        ("ppo", {"num_envs": 64, "batch_size": 256, "learning_rate": 0.01}),
        ("dqn", {"num_envs": 64, "learning_starts": 0, "target_update_interval": 512}),
    ],
)
def test_stock_agents_learn(agent, settings):
    trained = train(PAIR, agent, steps=30_000, settings=settings)
    assert cbm_solvers.score(cbm_solvers.baseline("random", PAIR), PAIR).gap > 0.5
    assert cbm_solvers.score(trained, PAIR).gap < 0.1


@pytest.mark.parametrize("agent", ["ppo", "dqn"])
def test_a_lone_free_asset_at_discount_zero_trains(agent):
    lone = Instance(assets=[Asset("a", WEAR, 0, 0)], travel=0, discount=0)
    assert cbm_solvers.score(tiny(lone, agent), lone).cost == 0


def test_the_model_discounts_as_the_instance_does():
    for kind in map(algorithm, ("ppo", "dqn")):
        assert kind.learner(PAIR, kind.settings(TINY), 0).model.gamma == 0.9


def test_the_seed_decides_the_agent_and_the_curve_does_not(tmp_path):
    logged = tiny(seed=1, out=tmp_path, curve_points=2)
    weights = logged.network.state_dict()
    assert same(weights, tiny(seed=1).network.state_dict())
    assert not same(weights, tiny(seed=2).network.state_dict())

    points = read_curve(tmp_path).points
    assert [point.steps for point in points] == [128, 256]
    assert points[-1].gap == pytest.approx(cbm_solvers.score(logged, PAIR).gap)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("score/gap")] == [128, 256]
    assert len(events.Scalars("train/value_loss")) == 4


def test_training_reads_no_solution(monkeypatch):
    monkeypatch.setattr("cbm_solvers.exact.solving.cached", None)
    monkeypatch.setattr("cbm_solvers.exact.enumeration.method.come_close", None)
    assert tiny(naive.random_instance(4)).manifest.steps == 256


def test_a_budget_in_minutes_leaves_out_the_time_for_scoring(tmp_path, monkeypatch):
    clock, learn, score = [0.0], ModelLearner.learn, cbm_solvers.score

    def taking(seconds, function):
        def slow(*arguments, **options):
            clock[0] += seconds
            return function(*arguments, **options)

        return slow

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(ModelLearner, "learn", taking(15, learn))
    monkeypatch.setattr(cbm_solvers, "score", taking(1000, score))
    manifest = tiny(steps=None, minutes=1, out=tmp_path, curve_points=2).manifest
    assert (manifest.steps, manifest.seconds) == (4 * 64, 60)
    assert clock == [2060]


@pytest.mark.parametrize("agent", ["ppo", "dqn"])
def test_a_learner_restores_its_weights_and_its_optimizer(agent):
    kind = algorithm(agent)
    settings = kind.settings(TINY | ({"learning_starts": 0} if agent == "dqn" else {}))
    first, second = (kind.learner(PAIR, settings, seed) for seed in (0, 1))
    first.learn(0)
    second.restore(first.state())
    assert any(name.endswith("exp_avg") for name in first.state())
    assert same(first.state(), second.state())


def test_after_ctrl_c_the_same_call_resumes_and_another_is_refused(tmp_path, monkeypatch):
    shares = interrupt_at(monkeypatch, 0.5)
    with pytest.raises(KeyboardInterrupt):
        tiny(out=tmp_path, curve_points=4)
    with pytest.raises(InputError, match="unfinished run that differs in its seed"):
        tiny(out=tmp_path, seed=1)
    with pytest.raises(InputError, match="interrupted"):
        load(tmp_path, PAIR)
    tiny(out=tmp_path, curve_points=4)
    assert shares == [0, 0.25, 0.5, 0.5, 0.75]
    assert [point.steps for point in read_curve(tmp_path).points] == [64, 128, 192, 256]
    assert not (tmp_path / "checkpoint.safetensors").exists()


def test_after_a_kill_the_same_call_resumes(tmp_path, monkeypatch):
    arguments = {"steps": 64_000, "settings": TINY, "curve_points": 0, "out": str(tmp_path)}
    code = f"import cbm_training; cbm_training.train('banana', **{arguments})"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        while process.poll() is None and not (tmp_path / "checkpoint.safetensors").exists():
            time.sleep(0.02)
        process.kill()
    shares = []

    def learn(self, spent):
        shares.append(spent)
        return 64_000, {}

    monkeypatch.setattr(ModelLearner, "learn", learn)
    train("banana", **arguments)
    assert 0 < shares[0] < 1


def test_the_kept_checkpoint_resumes_and_a_truncated_one_is_refused(tmp_path):
    checkpoint = Path(shutil.copy(FIXTURES / "checkpoint.safetensors", tmp_path))
    content = checkpoint.read_bytes()
    plan = load(FIXTURES / "agent", "banana").manifest.plan
    checkpoint.write_bytes(content[:-9])
    with pytest.raises(InputError, match="truncated or damaged"):
        tiny("banana", out=tmp_path, settings=plan.settings)
    checkpoint.write_bytes(content)
    tiny("banana", out=tmp_path, settings=plan.settings, curve_points=2)
    first, _ = read_curve(tmp_path).points
    assert first == read_curve(FIXTURES / "agent").points[0]


def test_a_finished_run_is_replaced_only_when_asked(tmp_path):
    tiny(out=tmp_path)
    with pytest.raises(InputError, match="already exists"):
        tiny(out=tmp_path, seed=1)
    tiny(out=tmp_path, seed=1, overwrite=True)
    assert load(tmp_path, PAIR).manifest.plan.seed == 1
    assert len([*tmp_path.glob("*.safetensors"), *tmp_path.glob("tensorboard/*")]) == 2


@pytest.mark.usefixtures("without_flock")
def test_training_goes_on_where_files_cannot_be_locked(tmp_path):
    with pytest.warns(UserWarning, match="cannot lock files"):
        tiny(out=tmp_path, seed=1)
    assert load(tmp_path, PAIR).manifest.plan.seed == 1


def test_two_runs_cannot_share_a_folder(tmp_path):
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(InputError, match="another process"):
        tiny(out=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agent": "pop"}, "did you mean 'ppo'"),
        ({"steps": 0}, "steps: input should be greater than 0"),
        ({"minutes": float("nan")}, "minutes: input should be a finite number"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
        ({"settings": {"learningrate": 1}}, "did you mean 'learning_rate'"),
        ({"settings": {"gae_lambda": 2}}, "settings: gae_lambda"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        tiny(out=tmp_path / "run", **arguments)
    assert not (tmp_path / "run").exists()


def test_the_commands_help_names_every_agent():
    command = get_command(app).commands["train"]
    (text,) = (option.help for option in command.params if option.name == "agent")
    assert text == f"{', '.join(AGENTS[:-1])} or {AGENTS[-1]}."


def test_the_recorded_command_makes_the_same_agent_in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    agent = tiny("banana", seed=3, out="runs/banana_ppo_3")
    words = shlex.split(agent.manifest.command)[1:]
    printed = json.loads(CliRunner().invoke(app, [*words, "--json"]).stdout)
    assert Path(printed["folder"]) == Path("runs/banana_ppo_3_2")
    assert same(load(printed["folder"], "banana").network.state_dict(), agent.network.state_dict())
    assert printed["reference"] == pytest.approx(103.163373)
    assert printed["gap"] == pytest.approx(printed["cost"] / printed["reference"] - 1)
    assert (printed["method"], printed["half_width"]) == ("exact", 0)
