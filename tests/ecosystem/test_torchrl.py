"""An agent of TorchRL, behind its normalisers."""

import numpy as np
import pytest
import torch
from tensordict import TensorDict
from torchrl import envs
from torchrl.modules import MLP, QValueActor
from torchrl.objectives import DQNLoss

import cbm_gym
import naive
from cbm_solvers import as_trained, score

pytestmark = pytest.mark.filterwarnings("error:(env|policy):UserWarning")

WEAR = [[0.6, 0.4, 0], [0, 0.6, 0.4], [0, 0, 1]]
PAIR = cbm_gym.generators.path(2, deterioration=WEAR, repair=[1, 2, 6], downtime=4, discount=0.8)
STATES = naive.enumerate_process(PAIR)[0]
ONE_HOT = np.hstack([np.eye(size)[STATES[:, i]] for i, size in enumerate(PAIR.shape)])


def make():
    arguments = {"observation": "one_hot", "random_start": True, "max_episode_steps": 5}
    return envs.GymEnv("CBMMobile-v0", instance=PAIR, **arguments)


@pytest.mark.parametrize("copies", [None, 4])
def test_an_agent_behind_running_statistics(copies, monkeypatch):
    monkeypatch.setattr("cbm_solvers.scoring.episodes._PERIODS_REPLAYED", 1)  # a slow check
    torch.manual_seed(0)
    norm = envs.VecNormV2(["observation"], reduce_batch_dims=True)
    base = envs.SerialEnv(copies, make) if copies else make()
    env = envs.TransformedEnv(base, envs.Compose(norm, envs.StepCounter()))
    env.set_seed(0)
    policy = QValueActor(MLP(8, 3, num_cells=[32]), spec=make().action_spec)
    loss = DQNLoss(policy, action_space="one-hot", delay_value=False, loss_function="l2")
    loss.make_value_estimator(gamma=PAIR.discount)
    optimizer = torch.optim.Adam(loss.parameters(), 0.02)
    played = env.rollout(400 // (copies or 1), break_when_any_done=False).reshape(-1)
    for _ in range(150):
        optimizer.zero_grad()
        loss(played.clone())["loss"].backward()
        optimizer.step()

    loc, scale = norm.loc["observation"].clone(), norm.scale["observation"].clone()
    seen = TensorDict(observation=(torch.tensor(ONE_HOT).float() - loc) / scale, batch_size=18)
    actions = policy(seen)["action"].argmax(-1).numpy()
    assert len(set(actions)) > 1

    found = score(as_trained(policy, env), PAIR, episodes=64, details=False)
    table = actions.reshape(PAIR.shape)
    same_draws = score(lambda s, _: table[*s.T], PAIR, method="regret", episodes=64, details=False)
    assert found == same_draws
    truth = naive.policy_values(PAIR, np.eye(3)[actions])[0]
    assert found.cost == pytest.approx(truth, abs=2 * found.half_width + 1e-4)
    assert (norm.loc["observation"] == loc).all()
