"""PPO with masks as one plain loop, in the manner of CleanRL, and its exact gap.

python examples/ppo_torch.py [--instance banana] [--steps 6000000]
"""

import argparse

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Categorical

from cbm_gym.encodings import standard_policy
from cbm_solvers import score

COPIES, PERIODS, BATCH = 1024, 16, 2048  # of one update
LEARNING_RATE, GAE_LAMBDA, CLIP, ENTROPY = 0.004, 0.7, 0.2, 0.05

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--instance", default="banana")
parser.add_argument("--steps", type=int, default=6_000_000)
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()
torch.manual_seed(options.seed)
torch.set_num_threads(1)  # more gain little on so small a network, and wait for any busy core

envs = gym.make_vec(
    "cbm_gym:CBMMobile-v0",
    COPIES,
    instance=options.instance,
    observation="one_hot",
    random_start=True,
    max_episode_steps=128,
    autoreset_mode="SameStep",  # so that every step is a true period
)
instance, updates = envs.instance, max(options.steps // (COPIES * PERIODS), 1)


def network(outputs):
    hidden = nn.Linear(*envs.single_observation_space.shape, 64), nn.Tanh(), nn.Linear(64, 64)
    return nn.Sequential(*hidden, nn.Tanh(), nn.Linear(64, outputs))


def choose(observations, masks):
    return Categorical(logits=actor(observations).masked_fill(~masks, -1e9), validate_args=False)


actor, critic = network(envs.single_action_space.n), network(1).append(nn.Flatten(0))
parameters = [*actor.parameters(), *critic.parameters()]
optimizer = torch.optim.Adam(parameters, LEARNING_RATE)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, updates)
observations, info = envs.reset(seed=options.seed)
usual, scale = 0.0, sum(asset.downtime for asset in instance.assets)

for _ in range(updates):
    with torch.no_grad():
        played = []
        for _ in range(PERIODS):
            seen, masks = torch.tensor(observations), torch.tensor(info["action_mask"]).bool()
            choice, values = choose(seen, masks), critic(seen)
            actions = choice.sample()
            observations, rewards, _, truncated, info = envs.step(actions.numpy())
            # Episodes never terminate. So a constant may be taken off the rewards, and every period
            # bootstraps, the last of an episode from its final observation.
            usual += 0.001 * (rewards.mean() - usual)
            later = critic(torch.tensor(info.get("final_obs", observations)))
            target = torch.tensor((rewards - usual) / scale).float() + instance.discount * later
            period = seen, masks, actions, choice.log_prob(actions), values, target - values
            played.append((*period, torch.tensor(truncated)))
        seen, masks, actions, old_logs, values, advantages, done = map(
            torch.stack, zip(*played, strict=True)
        )
        for t in reversed(range(PERIODS - 1)):
            advantages[t] += instance.discount * GAE_LAMBDA * advantages[t + 1] * ~done[t]

    for batch in torch.randperm(PERIODS * COPIES).split(BATCH):
        rows = batch // COPIES, batch % COPIES
        choice, advantage = choose(seen[rows], masks[rows]), advantages[rows]
        error = critic(seen[rows]) - (values[rows] + advantage)
        advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
        ratio = (choice.log_prob(actions[rows]) - old_logs[rows]).exp()
        gain = torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
        optimizer.zero_grad()
        (0.5 * error**2 - gain - ENTROPY * choice.entropy()).mean().backward()
        nn.utils.clip_grad_norm_(parameters, 0.5)
        optimizer.step()
    schedule.step()


@torch.no_grad()
def policy(observations, masks):
    return choose(torch.tensor(observations), torch.tensor(masks)).mode


print(score(standard_policy(policy, instance, observation="one_hot"), instance))
