"""Draw regret.png: the cumulative regret of three learners on banana, exploration included.

python docs/figures/regret.py
"""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import VecNormalize

from cbm_solvers import record_regret
from cbm_training.vec_env import MaintenanceVecEnv

STEPS, COPIES, DISCOUNT, EXPLORING = 2_000_000, 256, 0.99, 0.1


def environment(observation):
    episodes = {"random_start": True, "max_episode_steps": 128, "infos": False}
    return record_regret(MaintenanceVecEnv("banana", COPIES, observation=observation, **episodes))


def q_learning():
    env, generator, regrets = environment("index"), np.random.default_rng(0), []
    q, visits = np.zeros((2, env.observation_space.n, env.action_space.n))
    env.seed(0)
    states = env.reset()
    for _ in range(STEPS // COPIES):
        drawn = generator.integers(q.shape[1], size=COPIES)
        pairs = states, np.where(generator.random(COPIES) < EXPLORING, drawn, q[states].argmax(1))
        states, rewards, ended, infos = env.step(pairs[1])
        reached = [info["terminal_observation"] for info in infos] if ended.any() else states
        visits[pairs] += 1
        q[pairs] += (rewards + DISCOUNT * q[reached].max(1) - q[pairs]) / (1 + visits[pairs] / 50)
        regrets.append(sum(info["regret"] for info in infos))
    return regrets


def learnt(algorithm, **settings):
    def note(variables, _):
        regrets.append(sum(info["regret"] for info in variables["infos"]))
        return True

    env, regrets = VecNormalize(environment("one_hot"), norm_obs=False, gamma=DISCOUNT), []
    falling = {"learning_rate": lambda left: 0.004 * left}
    algorithm("MlpPolicy", env, gamma=DISCOUNT, seed=0, **falling, **settings).learn(STEPS, note)
    return regrets


if __name__ == "__main__":
    torch.set_num_threads(1)
    curves = {
        "Q-learning": q_learning(),
        "DQN": learnt(
            DQN, train_freq=1, batch_size=512, buffer_size=200_000, exploration_final_eps=EXPLORING
        ),
        "PPO": learnt(
            MaskablePPO, n_steps=16, batch_size=1024, n_epochs=1, gae_lambda=0.7, ent_coef=0.05
        ),
    }
    axes = Figure((7, 3.8), layout="constrained").subplots()
    for (name, regrets), colour in zip(
        curves.items(), ("#0072b2", "#e69f00", "#d55e00"), strict=True
    ):
        steps, total = COPIES * np.arange(1, len(regrets) + 1), np.cumsum(regrets)
        axes.plot(steps, total, color=colour)
        axes.annotate(f" {name}", (steps[-1], total[-1]), color=colour, va="center")
    axes.set(xlabel="steps", ylabel="cumulative regret", xlim=(0, 1.18 * STEPS), ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter(EngFormatter(sep=""))
    axes.figure.savefig(Path(__file__).with_suffix(".png"), dpi=110, metadata={"Software": None})
