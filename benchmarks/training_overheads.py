"""What the egocentric encoding and `record_regret` take of a PPO run with 256 copies.

    python benchmarks/training_overheads.py

The run is that of docs/index.md. Each share is a ratio of times within one run.
"""

import time
from collections import Counter
from unittest.mock import patch

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

from cbm_gym import generators
from cbm_gym.encodings.egocentric import Egocentric
from cbm_gym.process.states import random_states
from cbm_solvers import record_regret
from cbm_solvers.scoring.regret import _Ledger
from cbm_training.vec_env import MaintenanceVecEnv

COPIES, STEPS = 256, 100_000


def shares(name, solved):
    """The encoding's share of the run without regrets, and how much longer those make it."""
    seconds = Counter()

    def timed(function):
        def call(*arguments):
            started, result = time.perf_counter(), function(*arguments)
            seconds[function.__name__] += time.perf_counter() - started
            return result

        return call

    env = MaintenanceVecEnv(name, COPIES, observation="egocentric", actions="egocentric")
    env = VecNormalize(record_regret(env) if solved else env, norm_obs=False)
    model = MaskablePPO("MlpPolicy", env, n_steps=32, batch_size=1024, n_epochs=2, seed=0)
    model.learn(1)  # compiles
    with (
        patch.object(Egocentric, "view", timed(Egocentric.view)),
        patch.object(_Ledger, "settle", timed(_Ledger.settle)),
    ):
        timed(model.learn)(STEPS)
    plain = seconds["learn"] - seconds["settle"]
    return seconds["view"] / plain, seconds["settle"] / plain


def seconds_per_asset(instance):
    encode, times = Egocentric(instance), []
    states = random_states(instance, COPIES, np.random.default_rng(0))
    for _ in range(10):
        started = time.perf_counter()
        encode(states)
        times.append(time.perf_counter() - started)
    return min(times) / len(instance.assets)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in "grid8", "sites30", "sites60", "sites100", "lillgrund", "hornsrev":
        encoding, regret = shares(name, solved=name not in ("lillgrund", "hornsrev"))
        print(f"{name}: encoding {encoding:.0%}" + (f", regret +{regret:.1%}" if regret else ""))
    for family, small, large in (generators.grid, 10, 30), (generators.star, 100, 900):
        ratio = seconds_per_asset(family(large)) / seconds_per_asset(family(small))
        print(f"{family.__name__}: time per asset with 900 assets, against 100: {ratio:.2f}")
