"""The agents for hidden conditions: `recurrent-ppo` and `belief-ppo`."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest

from cbm_gym import generators
from cbm_solvers import score
from cbm_training import load, train
from cbm_training.agents import algorithm

WEAR = generators.stepwise_deterioration(5, 0.3)
HIDDEN = generators.star(2, deterioration=WEAR, signals=[0, 1, 1, 1, 2], discount=0.8)
SMALL = {"num_envs": 4, "batch_size": 32, "n_steps": 8}


@pytest.mark.parametrize(
    ("agent", "observation"), [("recurrent-ppo", "one_hot"), ("belief-ppo", "belief")]
)
def test_a_saved_agent_acts_as_its_model_does_in_the_environment(agent, observation, tmp_path):
    saved, kind = train(HIDDEN, agent, steps=1, settings=SMALL), algorithm(agent)
    learner = kind.learner(HIDDEN, kind.settings(SMALL), 0)
    for weight in learner.network.parameters():
        weight.data.normal_(std=0.5)
    saved.network.load_state_dict(learner.network.state_dict())
    saved.save(tmp_path)
    loaded, compared = load(tmp_path, HIDDEN), set()
    envs = [
        gymnasium.make_vec("CBMMobile-v0", num_envs=30, instance=HIDDEN, observation=name)
        for name in ("state", observation)
    ]
    for seed in range(2):
        (signals, _), (encoded, _) = (env.reset(seed=seed) for env in envs)
        loaded.reset(30)
        memory = None
        for _ in range(25):
            masks = envs[0].action_masks()
            masked = {"action_masks": masks} if agent == "belief-ppo" else {}
            expected, memory = learner.model.predict(encoded, memory, deterministic=True, **masked)
            actions = loaded(signals, masks)
            plain = masks.all(axis=1) | bool(
                masked
            )  # elsewhere, what is not allowed adds to idling
            plain |= actions > 0
            allowed = masks[range(30), expected]
            assert np.array_equal(actions[plain], np.where(allowed, expected, 0)[plain])
            compared |= set(actions[plain])
            signals, encoded = (env.step(actions)[0] for env in envs)
    assert len(compared) > 1


@pytest.mark.parametrize("agent", ["recurrent-ppo", "belief-ppo"])
def test_an_agent_with_a_memory_is_simulated_and_it_and_its_copies_score_the_same(agent):
    trained = train(HIDDEN, agent, steps=1, settings=SMALL)
    for weight in trained.network.parameters():
        weight.data.normal_(std=0.5)
    copies = trained, trained, copy.deepcopy(trained), pickle.loads(pickle.dumps(trained))
    scores = [score(own, HIDDEN, episodes=64, reference=False) for own in copies]
    assert {(own.method, own.cost) for own in scores} == {("simulation", scores[0].cost)}


@pytest.mark.parametrize("agent", ["recurrent-ppo", "belief-ppo"])
def test_they_take_a_team_in_full_sight(agent):
    team = generators.path(3, resources=2, discount=0.5)
    trained = train(team, agent, steps=1, settings=SMALL)
    assert score(trained, team, episodes=16, reference=False).cost >= 0
