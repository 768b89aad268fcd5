"""Plain runs of a policy in the vector environment, without discounting."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.encodings import reset_of
from cbm_gym.env_base import BY_RESOURCE
from cbm_gym.model import checks
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.process.actions import IDLE, draw_actions
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_solvers.scoring.policies import Policy, ask


class Period(NamedTuple):
    """One row for each run."""

    states: Integers  # with their true conditions
    answers: Array  # the policy's: actions, or their probabilities
    actions: Integers  # as they were carried out
    costs: Floats


def play(policy: Policy, instance: Instance, runs: int, seed: int) -> Iterator[Period]:
    """Endless runs from the start state, side by side."""
    seed = checks.whole_number(seed, "seed", 0)
    environments = MaintenanceVectorEnv(in_full_sight(instance), num_envs=runs)
    states, _ = environments.reset(seed=seed)
    choices = np.random.default_rng([seed, *b"choices"])
    if reset := reset_of(policy):
        reset(runs)
    while True:
        answers = ask(policy, instance, states)
        actions = draw_actions(answers, choices) if answers.dtype.kind == "f" else answers
        following, rewards, *_, info = environments.step(actions)
        actions = np.where(info.get(BY_RESOURCE, False), IDLE, actions)
        yield Period(states, answers, actions, 0.0 - rewards)
        states = following
