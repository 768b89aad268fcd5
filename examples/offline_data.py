"""Minari data sets for offline RL, from policies whose exact gaps are known.

    python examples/offline_data.py [--instance banana] [--episodes 100]

They go to Minari's own folder, which `MINARI_DATASETS_PATH` moves.
"""

import argparse
import re

import gymnasium as gym
import minari
import numpy as np

import cbm_gym
from cbm_solvers import baseline, score

# The baseline, and the chance of a random allowed action in its place.
LEVELS = {"expert": ("optimal", 0.0), "medium": ("threshold", 0.1), "random": ("optimal", 1.0)}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--instance", default="banana")
parser.add_argument("--episodes", type=int, default=100)
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()
instance, rng = cbm_gym.load(options.instance), np.random.default_rng(options.seed)
if instance.variants:
    parser.error(f"this example is not written for {', '.join(instance.variants)}")
name = re.sub(r"[^\w-]+", "-", instance.name) or "own"  # as Minari's ids allow


def noisy(rule, noise):
    """It returns probabilities, so it is scored exactly."""

    def policy(observations, masks):
        chosen = np.eye(instance.num_actions)[rule(observations, masks)]
        return (1 - noise) * chosen + noise * masks / masks.sum(axis=1, keepdims=True)

    return policy


for level, (rule, noise) in LEVELS.items():
    policy = noisy(baseline(rule, instance), noise)
    found = score(policy, instance, details=False)
    env = minari.DataCollector(gym.make("CBMMobile-v0", instance=instance), record_infos=True)
    for _ in range(options.episodes):
        (observation, info), truncated = env.reset(seed=int(rng.integers(2**31))), False
        while not truncated:
            (chances,) = policy(observation[None], info["action_mask"][None].astype(bool))
            observation, _, _, truncated, info = env.step(rng.choice(len(chances), p=chances))
    data = env.create_dataset(
        f"cbm/{name}/{level}-v0",
        algorithm_name=f"{rule}, with a random action at the chance {noise}",
        description=f"The policy behind this data: {found}",
    )
    # Minari's own reference scores are undiscounted, so they are left out.
    known = {"discount": instance.discount, "cost": found.cost, "gap": found.gap}
    data.storage.update_metadata(known)
    print(f"{data.id}: {data.total_steps:,} steps; {found}")
