"""Steps per second of our environments, as ratios to Gymnasium's own in the same run.

    python benchmarks/environment_speed.py

Both sides play uniformly random actions that were drawn beforehand, and resets count. They take
short turns, and the median ratio of neighbouring turns is kept, so a machine whose speed drifts
affects both alike.
"""

import time
from collections.abc import Callable
from importlib.util import find_spec

import gymnasium as gym
import numpy as np

ROUNDS = 200

Round = Callable[[], None]


def single_ratio(instance: str = "banana", steps: int = 500) -> float:
    """One environment through `gym.make`, against `Taxi-v4`."""
    ours = gym.make("cbm_gym:CBMMobile-v0", instance=instance)
    return _speed_ratio(_single_round(ours, steps), _single_round(gym.make("Taxi-v4"), steps))


def vector_ratio(num_envs: int = 1024, steps: int = 25, **options) -> float:
    """`num_envs` environments through `gym.make_vec`, against the vectorised `CartPole-v1`."""
    ours = gym.make_vec("cbm_gym:CBMMobile-v0", num_envs, **options)
    theirs = gym.make_vec("CartPole-v1", num_envs, vectorization_mode="vector_entry_point")
    return _speed_ratio(_vector_round(ours, steps), _vector_round(theirs, steps))


def jax_ratio(num_envs: int = 1024, steps: int = 50) -> float:
    """`num_envs` JAX environments under `jit`, `scan` and `vmap`, against gymnax's CartPole."""
    import gymnax

    from cbm_gym import jax_env

    ours, theirs = jax_env.make("banana"), gymnax.make("CartPole-v1")[0]
    return _speed_ratio(_jax_round(ours, num_envs, steps), _jax_round(theirs, num_envs, steps))


def _jax_round(env, num_envs: int, steps: int) -> Round:
    import jax

    params, keys = env.default_params, jax.random.split(jax.random.key(0), (steps, num_envs))
    shape = ROUNDS + 1, steps, num_envs
    rounds = iter(np.random.default_rng(0).integers(env.action_space(params).n, size=shape))
    states = jax.vmap(env.reset, (0, None))(keys[0], params)[1]

    @jax.jit
    def run(states, keys, actions, params):
        def period(states, given):
            step = jax.vmap(env.step, (0, 0, 0, None))
            observations, states, rewards, done, info = step(given[0], states, given[1], params)
            return states, (observations, rewards, done, info.get("action_mask"))

        return jax.lax.scan(period, states, (keys, actions))

    def play() -> None:
        nonlocal states
        states, _ = jax.block_until_ready(run(states, keys, next(rounds), params))

    play()  # compiles
    return play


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


def ratios() -> dict[str, float]:
    """By what is compared. JAX takes part if gymnax is installed."""
    found = {
        "steps per second through `gym.make`, against `Taxi-v4`": single_ratio(),
        "1,024 environments, against the vectorised `CartPole-v1`": vector_ratio(),
        "the same with `fast_random`": vector_ratio(fast_random=True),
    }
    if find_spec("gymnax"):
        found["1,024 JAX environments, against gymnax's CartPole"] = jax_ratio()
    return found


if __name__ == "__main__":
    for name, ratio in ratios().items():
        print(f"{name}: {ratio:.2f}")
