"""Callbacks for your own Stable-Baselines3 runs."""

import random
import time
import warnings
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from cbm_gym import InputError, Instance
from cbm_gym.model import checks
from cbm_solvers import as_trained
from cbm_solvers.scoring.player import as_policy
from cbm_solvers.scoring.stacks import stack_of
from cbm_training.curve import Point, take_point

__all__ = ["GapCallback"]


class GapCallback(BaseCallback):
    """Scores the model `every` so many steps, and at the end, on the instance that it trains on.

    `score/cost`, `score/half_width`, `score/reference` and `score/gap` go to the model's logger,
    and so to TensorBoard. `points` keeps them. A score is exact if that is quick, or else to 2%.

    Where wrappers matter, the model plays through those of its training, which are put back as they
    were. So are the global random generators: the training is the same as without the callback.
    """

    def __init__(self, every: int = 100_000) -> None:
        super().__init__()
        self.every, self.points = checks.whole_number(every, "every", 1), list[Point]()

    def _on_training_start(self) -> None:
        stack_of(self.training_env)  # which refuses an environment without one fixed instance
        self._last_steps, self._began = self.model.num_timesteps, time.perf_counter()

    def _on_step(self) -> bool:
        is_due = self.num_timesteps // self.every > self._last_steps // self.every
        if is_due and self.num_timesteps < self.locals["total_timesteps"]:  # or the end scores it
            self._add_point()
        return True

    def _on_training_end(self) -> None:
        self._add_point()

    def _add_point(self) -> None:
        self._last_steps, paused = self.model.num_timesteps, time.perf_counter()
        instance, generators = self.training_env.get_attr("instance")[0], _generator_states()
        when = self._last_steps, paused - self._began
        self.points.append(take_point(self._policy(instance), instance, *when, self.logger.record))
        self.logger.dump(self._last_steps)
        _restore_generators(*generators)
        self._began += time.perf_counter() - paused  # scoring is no training

    def _policy(self, instance: Instance) -> Any:
        """The model by itself, which can be scored exactly, unless there is any doubt of that."""
        try:
            with warnings.catch_warnings(action="error", category=UserWarning):
                return as_policy(self.model, instance)
        except (InputError, UserWarning):
            return as_trained(self.model, self.training_env)


def _generator_states() -> tuple[Any, Any, Any]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state()  # noqa: NPY002


def _restore_generators(of_python: Any, of_numpy: Any, of_torch: Any) -> None:
    random.setstate(of_python)
    np.random.set_state(of_numpy)  # noqa: NPY002
    torch.set_rng_state(of_torch)
