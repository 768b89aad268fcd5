"""Steps per second of our environments, as ratios to Gymnasium's own in the same run.

    python benchmarks/environment_speed.py

Both sides play uniformly random actions that were drawn beforehand, and resets count. They take
short turns, and the median ratio of neighbouring turns is kept, so a machine whose speed drifts
affects both alike.
"""

import time
from collections.abc import Callable

import gymnasium as gym
import numpy as np

ROUNDS = 200

Round = Callable[[], None]


def single_ratio(instance: str = "banana", steps: int = 500) -> float:
    """One environment through `gym.make`, against `Taxi-v4`."""
    ours = gym.make("cbm_gym:CBMMobile-v0", instance=instance)
    return _speed_ratio(_single_round(ours, steps), _single_round(gym.make("Taxi-v4"), steps))


def vector_ratio(instance: str = "banana", num_envs: int = 1024, steps: int = 25) -> float:
    """`num_envs` environments through `gym.make_vec`, against the vectorised `CartPole-v1`."""
    ours = gym.make_vec("cbm_gym:CBMMobile-v0", num_envs, instance=instance)
    theirs = gym.make_vec("CartPole-v1", num_envs, vectorization_mode="vector_entry_point")
    return _speed_ratio(_vector_round(ours, steps), _vector_round(theirs, steps))


def _single_round(env: gym.Env, steps: int) -> Round:
    rounds = iter(
        np.random.default_rng(0).integers(env.action_space.n, size=(ROUNDS, steps)).tolist()
    )
    env.reset(seed=0)

    def play() -> None:
        for action in next(rounds):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return play


def _vector_round(env: gym.vector.VectorEnv, steps: int) -> Round:
    shape = ROUNDS, steps, env.num_envs
    rounds = iter(np.random.default_rng(0).integers(env.single_action_space.n, size=shape))
    env.reset(seed=0)

    def play() -> None:
        for actions in next(rounds):
            env.step(actions)

    return play


def _speed_ratio(ours: Round, theirs: Round) -> float:
    return float(np.median([_seconds(theirs) / _seconds(ours) for _ in range(ROUNDS)]))


def _seconds(play: Round) -> float:
    started = time.perf_counter()
    play()
    return time.perf_counter() - started


if __name__ == "__main__":
    print(f"one environment against Taxi-v4: {single_ratio():.2f} times the steps per second")
    print(f"1,024 environments against CartPole-v1: {vector_ratio():.2f} times")
