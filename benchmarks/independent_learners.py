"""Train independent PPO learners through the PettingZoo environment, and print their exact gap.

python benchmarks/independent_learners.py [--instance grid6-team] [--seed 0] [--steps N]

Each agent has its own networks and optimizer, and learns from its own observations, actions and
rewards alone. It is scored on its most likely allowed action.
"""

import argparse
import time

import numpy as np
import torch
from torch import nn

import cbm_gym
import cbm_solvers
from cbm_gym.multi_agent import parallel_env, team_policy

ENCODINGS = {"observation": "one_hot", "actions": "assets"}
STEPS = 1_000_000  # periods, over all copies
COPIES = 128  # of the environment
PERIODS = 16  # of each copy, between updates
EPISODE = 128  # periods, from a random start; a multiple of PERIODS
WIDTH = 64
EPOCHS = 2
BATCH = 512
LEARNING_RATE = 0.003  # at the start; it falls to 0 in a straight line
GAE_LAMBDA = 0.8
CLIP = 0.2
ENTROPY = 0.02  # its weight in the loss


def perceptron(inputs, outputs):
    hidden = nn.Linear(inputs, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(WIDTH, outputs))


def stacked(dicts):
    return {key: np.array([view[key] for view in dicts]) for key in dicts[0]}


class Learner:
    def __init__(self, env, agent):
        (inputs,) = env.observation_space(agent)["observation"].shape
        self.actor, self.critic = (
            perceptron(inputs, env.action_space(agent).n),
            perceptron(inputs, 1),
        )
        weights = [*self.actor.parameters(), *self.critic.parameters()]
        self.optimizer = torch.optim.Adam(weights, fused=True)
        self.discount = env.instance.discount

    def choices(self, seen):
        logits = self.actor(torch.as_tensor(seen["observation"]))
        logits = logits.masked_fill(torch.as_tensor(seen["action_mask"]) == 0, -1e9)
        return torch.distributions.Categorical(logits=logits, validate_args=False)

    def values(self, seen):
        return self.critic(torch.as_tensor(seen["observation"]))[..., 0]

    @torch.no_grad()
    def __call__(self, seen):
        return self.choices(seen).mode

    def learn(self, seen, actions, rewards, rate):
        """From [PERIODS, COPIES] steps. `seen` has one period more, to bootstrap from."""
        with torch.no_grad():
            values = self.values(seen)
            advantages = rewards + self.discount * values[1:] - values[:-1]
            for t in reversed(range(PERIODS - 1)):
                advantages[t] += self.discount * GAE_LAMBDA * advantages[t + 1]
            targets, actions = (advantages + values[:-1]).flatten(), actions.flatten()
            advantages = (advantages.flatten() - advantages.mean()) / (advantages.std() + 1e-8)
            seen = {key: torch.as_tensor(rows[:-1]).flatten(0, 1) for key, rows in seen.items()}
            before = self.choices(seen).log_prob(actions)
        self.optimizer.param_groups[0]["lr"] = rate
        for rows in torch.cat([torch.randperm(len(actions)) for _ in range(EPOCHS)]).split(BATCH):
            batch = {key: column[rows] for key, column in seen.items()}
            choices, gain = self.choices(batch), advantages[rows]
            ratio = (choices.log_prob(actions[rows]) - before[rows]).exp()
            gain = torch.min(ratio * gain, ratio.clamp(1 - CLIP, 1 + CLIP) * gain)
            errors = (self.values(batch) - targets[rows]).square()
            self.optimizer.zero_grad()
            (errors - gain - ENTROPY * choices.entropy()).mean().backward()
            self.optimizer.step()


def train(instance, seed, steps):
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    envs = [
        parallel_env(instance, max_cycles=EPISODE, random_start=True, **ENCODINGS)
        for _ in range(COPIES)
    ]
    learners = {agent: Learner(envs[0], agent) for agent in envs[0].possible_agents}
    unit = sum(asset.downtime for asset in instance.assets)
    rounds = max(1, steps // (COPIES * PERIODS))
    for done in range(rounds):
        if not envs[0].agents:
            now = [env.reset(seed=int(rng.integers(2**63)))[0] for env in envs]
        seen = {agent: [stacked([views[agent] for views in now])] for agent in learners}
        actions, rewards = {agent: [] for agent in learners}, {agent: [] for agent in learners}
        for _ in range(PERIODS):
            for agent, learner in learners.items():
                actions[agent].append(learner.choices(seen[agent][-1]).sample().tolist())
            chosen = ({agent: actions[agent][-1][i] for agent in learners} for i in range(COPIES))
            outcomes = [env.step(joint) for env, joint in zip(envs, chosen, strict=True)]
            now = [outcome[0] for outcome in outcomes]
            for agent in learners:
                seen[agent].append(stacked([views[agent] for views in now]))
                rewards[agent].append([outcome[1][agent] for outcome in outcomes])
        for agent, learner in learners.items():
            # No episode terminates, so taking a constant off the rewards changes no ranking.
            scaled = torch.tensor(rewards[agent]) / unit
            taken, rate = torch.tensor(actions[agent]), LEARNING_RATE * (1 - done / rounds)
            learner.learn(stacked(seen[agent]), taken, scaled - scaled.mean(), rate)
    return learners, rounds * COPIES * PERIODS


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--instance", default="grid6-team")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    instance, started = cbm_gym.load(arguments.instance), time.process_time()
    learners, steps = train(instance, arguments.seed, arguments.steps)
    print(f"trained for {steps:,} periods in {time.process_time() - started:.0f} CPU seconds")
    policy = team_policy(learners, instance, **ENCODINGS)
    found = cbm_solvers.score(policy, instance, method="exact", details=False)
    print(f"exact cost {found.cost:.3f}, optimum {found.reference:.6f}, gap {found.gap:.2%}")


if __name__ == "__main__":
    main()
