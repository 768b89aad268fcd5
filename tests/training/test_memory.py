"""The agents for hidden conditions: `recurrent-ppo` and `belief-ppo`."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
import torch

from cbm_gym import generators
from cbm_solvers import score
from cbm_training import load, train
from cbm_training.agents import algorithm

WEAR = generators.stepwise_deterioration(5, 0.3)
HIDDEN = generators.star(2, deterioration=WEAR, signals=[0, 1, 1, 1, 2], discount=0.8)
TEAM = generators.path(
    3, deterioration=generators.stepwise_deterioration(3, 0.5), resources=2, discount=0.7
)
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
    scores = [score(one, HIDDEN, episodes=64, reference=False) for one in copies]
    assert {(found.method, found.cost) for found in scores} == {("simulation", scores[0].cost)}


def test_on_a_fully_observable_team_belief_ppo_is_ppo():
    belief, plain = (train(TEAM, name, steps=64, settings=SMALL) for name in ("belief-ppo", "ppo"))
    assert belief.manifest.weights_sha256 == plain.manifest.weights_sha256
    assert not hasattr(belief, "reset")


def test_a_recurrent_team_scores_what_it_costs_in_the_environment():
    agent = train(TEAM, "recurrent-ppo", steps=1, settings=SMALL)
    torch.manual_seed(0)
    for weight in agent.network.parameters():
        weight.data.normal_(std=0.5)
    env = gymnasium.make_vec("CBMMobile-v0", num_envs=4000, instance=TEAM)
    (observations, _), costs, taken = env.reset(seed=0), 0, set()
    agent.reset(env.num_envs)
    for period in range(25):
        actions = agent(observations, env.action_masks().reshape(env.num_envs, 2, -1))
        observations, rewards, *_ = env.step(actions)
        costs, taken = costs - TEAM.discount**period * rewards, taken | set(actions.ravel())
    assert len(taken) > 2
    found = score(agent, TEAM, episodes=4000, reference=False, details=False)
    noise = found.half_width + 2 * costs.std() / env.num_envs**0.5
    assert abs(found.cost - costs.mean()) < 1.5 * noise < 0.15 * found.cost
