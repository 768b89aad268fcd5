"""Tabular Q-learning, and a plot of its exact gap as it learns.

python examples/q_learning.py [--instance banana] [--steps 100000000] [--out q-learning.png]
"""

import argparse
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from cbm_gym.encodings import standard_policy
from cbm_solvers import score

COPIES, EXPLORING, POINTS = 1024, 0.3, 12

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--instance", default="banana")
parser.add_argument("--steps", type=int, default=100_000_000)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--out", type=Path, default="q-learning.png")
options = parser.parse_args()
if options.out.exists():
    parser.error(f"{options.out} exists; give another --out")

envs = gym.make_vec(
    "cbm_gym:CBMMobile-v0",
    COPIES,
    instance=options.instance,
    observation="index",
    random_start=True,
    max_episode_steps=64,
    autoreset_mode="SameStep",  # so that every step is a true period
)
instance, rng = envs.instance, np.random.default_rng([options.seed, 1])
if instance.variants:
    parser.error(f"this example is not written for {', '.join(instance.variants)}")
q = np.zeros((envs.single_observation_space.n, envs.single_action_space.n))  # costs
visits = np.zeros(q.shape)


def allowed_q(states, masks):
    return np.where(masks, q[states], np.inf)


def greedy(states, masks):
    return allowed_q(states, masks).argmin(axis=1)


periods = max(options.steps // COPIES, 1)
due, curve = set(np.geomspace(max(periods // 100, 1), periods, POINTS, dtype=int)), {}
states, info = envs.reset(seed=options.seed)
for period in range(1, periods + 1):
    masks = info["action_mask"]
    drawn = (rng.random(masks.shape) * masks).argmax(axis=1)
    pairs = states, np.where(rng.random(COPIES) < EXPLORING, drawn, greedy(states, masks))
    states, rewards, _, _, info = envs.step(pairs[1])
    # Episodes never terminate, so the last period bootstraps too, from its final observation.
    reached, told = info.get("final_obs", states), info.get("final_info", info)
    targets = instance.discount * allowed_q(reached, told["action_mask"]).min(axis=1) - rewards
    visits[pairs] += 1  # of copies that share a pair, one counts
    horizon = 1 / (1 - instance.discount)
    q[pairs] += (targets - q[pairs]) * horizon / (horizon + 2 * visits[pairs])
    if period in due:
        found = score(standard_policy(greedy, instance, observation="index"), instance)
        curve[period * COPIES] = 100 * found.gap
        print(f"{period * COPIES:>12,} steps: {found}")

axes = Figure((6, 3.6), layout="constrained").subplots()
axes.loglog(list(curve), list(curve.values()), marker="o")
axes.set(xlabel="steps", ylabel="exact gap, %", title=f"Q-learning on {instance.name}")
axes.figure.savefig(options.out)
