"""Plain runs of a policy in the vector environment, without discounting."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.encodings import reset_of
from cbm_gym.model import checks
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_solvers.scoring.policies import Policy, ask


class Period(NamedTuple):
    """One row for each run."""

    states: Integers
    answers: Array  # the policy's: actions, or their probabilities
    actions: Integers
    costs: Floats


def play(policy: Policy, instance: Instance, runs: int, seed: int) -> Iterator[Period]:
    """Endless runs from the start state, side by side."""
    seed = checks.whole_number(seed, "seed", 0)
    environments = MaintenanceVectorEnv(instance, num_envs=runs)
    states, _ = environments.reset(seed=seed)
    choices = np.random.default_rng([seed, *b"choices"])
    if reset := reset_of(policy):
        reset(runs)
    while True:
        actions = answers = ask(policy, instance, states)
        if answers.dtype.kind == "f":
            running = answers.cumsum(axis=-1)
            drawn = choices.random((*answers.shape[:-1], 1)) * running[..., -1:]
            actions = (running > drawn).argmax(axis=-1)
        following, rewards, *_ = environments.step(actions)
        yield Period(states, answers, actions, 0.0 - rewards)
        states = following
