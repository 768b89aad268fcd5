"""Which encoding `ppo` and `dqn` learn on, and that they learn on the egocentric one."""

import shlex

import numpy as np
import pytest

from cbm_gym import InputError, generators
from cbm_gym.encodings.egocentric import Egocentric
from cbm_solvers import baseline, compare, score
from cbm_training import load, train
from cbm_training.agents.learner import cost_unit
from cbm_training.agents.stock import DQNSettings, _TrainingEnv
from cbm_training.benchmark import run_benchmark, summarize
from cbm_training.runs.run import Budget, training_run
from cbm_training.runs.upgrades import as_meant_for, upgraded_run
from cbm_training.vec_env import MaintenanceVecEnv

WEAR = [[0.97, 0.03, 0], [0, 0.8, 0.2], [0, 0, 1]]
SMALL = generators.path(2, deterioration=WEAR, discount=0.8)
FLEET = generators.sites([6, 6], [("A", "B", 2)], deterioration=WEAR, discount=0.9)
BRIEF = {"num_envs": 32, "episode_steps": 40, "batch_size": 256}

pytestmark = pytest.mark.usefixtures("hasty")


@pytest.mark.parametrize("agent", ["ppo", "dqn"])
@pytest.mark.parametrize(
    ("instance", "changes", "expected"),
    [
        (SMALL, {}, ("one_hot", "moves")),
        (FLEET, {}, ("egocentric", "egocentric")),
        (FLEET, {"observation": "one_hot"}, ("one_hot", "moves")),
        (FLEET, {"actions": "assets"}, ("one_hot", "assets")),
        (SMALL, {"actions": "egocentric"}, ("egocentric", "egocentric")),
    ],
)
def test_the_encoding_suits_the_instance_and_the_command_names_it(
    agent, instance, changes, expected
):
    run = training_run(instance, agent, 0, changes)
    assert (run.settings["observation"], run.settings["actions"]) == expected
    given = dict(word.split("=") for word in shlex.split(run.command("x")) if "=" in word)
    assert given["observation"] == expected[0]
    assert training_run(instance, agent, 0, {k: v.strip('"') for k, v in given.items()}) == run


def test_egocentric_episodes_outlast_the_horizon_unless_the_user_says_otherwise():
    patient = FLEET.replace(discount=0.999)
    for changes, periods in ({}, 2500), ({"episode_steps": 50}, 50):
        assert training_run(patient, "ppo", 0, changes).settings["episode_steps"] == periods


def test_shaping_adds_only_what_the_last_observation_says_to_any_episode():
    """The discounted sum telescopes, so policies rank as they do by their costs."""
    changes = {"num_envs": 4, "episode_steps": 30, "centring": 0, "reward_scale": 1}
    settings = DQNSettings(**training_run(FLEET, "dqn", 0, changes).settings)
    encoding = {"observation": "egocentric", "actions": "egocentric"}
    shaped = _TrainingEnv(FLEET, settings, **encoding)
    plain = MaintenanceVecEnv(FLEET, 4, max_episode_steps=30, **encoding)
    for env in shaped, plain:
        env.seed(0), env.reset()
    for episode in np.random.default_rng(0).integers(6, size=(2, 30, 4)):
        added = 0
        for period, actions in enumerate(episode):
            _, rewards, _, infos = plain.step(actions)
            added += 0.9**period * (shaped.step(actions)[1] * cost_unit(FLEET) - rewards)
        last = Egocentric(FLEET).excess(np.array([info["terminal_observation"] for info in infos]))
        assert last.all()
        np.testing.assert_allclose(added, -(0.9**30) * last, atol=1e-3)


def test_a_team_keeps_the_one_hot_state_and_what_does_not_fit_is_refused():
    team = FLEET.replace(resources=2)
    assert training_run(team, "ppo", 0, {}).settings["observation"] == "one_hot"
    with pytest.raises(InputError, match=r"settings: .* one resource"):
        train(team, settings={"observation": "egocentric"})
    with pytest.raises(InputError, match=r"settings: .* go together"):
        train(FLEET, settings={"observation": "egocentric", "actions": "moves"})


@pytest.mark.parametrize(("agent", "steps"), [("ppo", 60_000), ("dqn", 30_000)])
def test_both_learn_on_a_fleet_and_then_serve_another(agent, steps, tmp_path):
    more = {"target_update_interval": 500, "learning_starts": 500} if agent == "dqn" else {}
    train(FLEET, agent, steps=steps, settings=BRIEF | more).save(tmp_path)
    other = generators.grid(3, deterioration=WEAR, discount=0.9)
    for instance, rule in (FLEET, "reactive"), (other, "random"):  # one fleet teaches little more
        paired = compare(load(tmp_path, instance), baseline(rule, instance), instance, episodes=400)
        assert paired.difference + paired.half_width < 0


@pytest.mark.parametrize("settings", [{"actions": "assets"}, {"observation": "features"}])
def test_an_agent_of_another_encoding_is_the_same_once_saved(settings, tmp_path):
    trained = train(SMALL, steps=1, settings=BRIEF | settings, out=tmp_path, curve_points=0)
    assert score(load(tmp_path, SMALL), SMALL).cost == score(trained, SMALL).cost


@pytest.mark.parametrize("agent", ["ppo", "dqn"])
def test_a_run_from_before_the_choice_resumes_on_the_one_hot_state(agent):
    then = training_run(FLEET, agent, 0, {"observation": "one_hot"})
    kept = {k: v for k, v in then.settings.items() if k not in ("observation", "actions")}
    stored = then.model_copy(update={"settings": kept})
    assert as_meant_for(stored, training_run(FLEET, agent, 0, {})) == upgraded_run(stored) == then
    other = training_run(FLEET, agent, 0, {}).model_copy(update={"budget": Budget(steps=5)})
    assert as_meant_for(stored, other).differences(then) == ["budget"]


@pytest.mark.parametrize("named", [{}, {"observation": "egocentric"}])
def test_a_summary_pools_an_agent_whatever_the_instance_chose_for_it(started, tmp_path, named):
    patient = generators.path(6, deterioration=WEAR, discount=0.995)  # with longer episodes too
    instances = SMALL.replace(name="small"), patient
    run_benchmark(
        instances, ["ppo"], tmp_path, steps=1, settings={"num_envs": 64} | named, workers=1
    )
    (aggregate,) = summarize(tmp_path).aggregates
    shown = ["num_envs=64", *(f'{key}="{value}"' for key, value in named.items())]
    assert (len(aggregate.instances), aggregate.settings.split()) == (2, shown)
