"""One Stable-Baselines3 model for a whole team, trained through SuperSuit."""

import io

import numpy as np
import pytest
import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed

import cbm_gym
import naive_teams
from cbm_gym.multi_agent import parallel_env
from cbm_solvers import score

pytestmark = pytest.mark.filterwarnings("error:(env|policy):UserWarning")

WEAR = [[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]]
TEAM = cbm_gym.generators.path(2, resources=2, deterioration=WEAR, repair=[1, 2, 6], discount=0.8)


def vectorised(env):
    env = supersuit.pettingzoo_env_to_vec_env_v1(env)
    return supersuit.concat_vec_envs_v1(env, 4, base_class="stable_baselines3")


@pytest.mark.parametrize("actions", ["moves", "assets"])
def test_a_shared_model_is_scored_as_a_team(actions):
    set_random_seed(0)  # SuperSuit's environment takes no seed from the model
    team = parallel_env(TEAM, observation="one_hot", actions=actions, random_start=True)
    team.reset(seed=0)
    model = PPO("MultiInputPolicy", vectorised(team), gamma=0.8, n_steps=64, learning_rate=3e-3)
    model.learn(1024)

    process = naive_teams.enumerate_process(TEAM)
    states, answers = process.states, []
    seen = np.hstack([np.eye(size)[states[:, i]] for i, size in enumerate(TEAM.shape)])
    for j in range(2):
        view = {"observation": seen, "action_mask": np.ones((len(seen), 3))}
        chosen = model.predict(view | {"resource": np.full(len(seen), j)}, deterministic=True)[0]
        if actions == "assets":  # on this path, 1 repairs and 2 goes to the other asset
            chosen = np.select([chosen == 0, chosen - 1 == states[:, 2 + j]], [0, 1], 2)
        answers.append(chosen)
    assert len(np.unique(answers)) > 1
    chances = naive_teams.joint_chances(process, np.stack(answers, axis=1))
    truth = naive_teams.policy_values(process, chances, TEAM.discount)[0]

    model.save(file := io.BytesIO())
    for scored in (model, PPO.load(io.BytesIO(file.getvalue()))):
        found = score(scored, TEAM, details=False)
        assert (found.method, found.cost) == ("exact", pytest.approx(truth))


def test_a_wrapper_of_the_agents_gets_a_warning():
    sticky = supersuit.sticky_actions_v0(parallel_env(TEAM), 0.5)
    with pytest.warns(UserWarning, match="can change its cost and is left out"):
        score(PPO("MultiInputPolicy", vectorised(sticky)), TEAM, details=False)
