"""`record_regret`: what each action of an agent in training costs it, against the optimum.

Our environments log their true states and standard actions, so nothing here depends on an encoding
or on the wrappers in between.
"""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from cbm_gym import InputError
from cbm_gym.model.instance import refuse_variants
from cbm_gym.process.actions import IDLE, action_masks
from cbm_gym.runtime.arrays import Flags, Floats
from cbm_solvers.exact.choosing import is_solvable
from cbm_solvers.exact.solution import Solution, state_answers
from cbm_solvers.exact.solving import solve_closely
from cbm_solvers.scoring.stacks import stack_of

STEP, EPISODE = "regret", "episode_regret"  # the keys of `info`


def record_regret(env: Any, solution: Solution | None = None) -> Any:
    """Wrap a Gymnasium environment, a vector environment or a `VecEnv`, around one of ours.

    `info["regret"]` is then Q*(s, a) − v*(s) for the action just played, summed if a step takes
    several periods. The step that ends an episode also has `info["episode_regret"]`, the discounted
    sum. Its mean is the agent's cost less the optimum, over the periods that the episode lasts.

    The instance is solved, unless its `solution` is given. Raises `InputError` where that is too
    large, and with signals, where the best action depends on the history.
    """
    if isinstance(env, gymnasium.Env):
        return _RecordRegret(env, solution)
    if isinstance(env, gymnasium.vector.VectorEnv):
        return _RecordVectorRegret(env, solution)
    if hasattr(env, "env_method"):
        return _wrapped_vec_env(env, _Ledger(env, solution))
    raise InputError(f"env: must be of Gymnasium or Stable-Baselines3, not {type(env).__name__}")


class _Ledger:
    """Reads the logs of the environments at the bottom of `env`, and sums each copy's regrets.

    A period's regret goes to its copy's *slot*. Those that a wrapper plays as it resets at the end
    of a step belong to the next episode, and have a second set of slots.
    """

    def __init__(self, env: Any, solution: Solution | None) -> None:
        self._stack = stack_of(env)
        with self._stack.borrowed():
            instance, *others = self._stack.ask("of_bases", "instance")
        others += [solution.instance] if solution else []
        if any(other.fingerprint != instance.fingerprint for other in others):
            raise InputError("env: its copies, and the solution, must be of one instance")
        allowed = "resources", "repair_periods", "objective"
        refuse_variants(instance, "env: a state has a best action only with", allowed)
        if not (solution or is_solvable(instance)):
            raise InputError(
                f"env: {instance} has too many states to solve unasked, so regrets are unknown; "
                "pass what solve returns as solution, or compare with a baseline instead"
            )
        self._instance, self._answers = instance, state_answers(solution or solve_closely(instance))
        self._sums = np.zeros(self._stack.copies)
        if any(log is not None for log in self._stack.call_bases("cbm_take_log")):
            raise InputError("env: its regret is recorded already; make another environment")

    def reset(self, copies: Any = slice(None)) -> None:
        """Begin the episodes of these copies."""
        self._sums[copies] = 0
        self.settle(np.zeros(len(self._sums), bool))

    def settle(self, ended: Flags) -> tuple[Floats, Floats]:
        """Each copy's regret in the last step, and the sum of its episode if that has `ended`."""
        rows, width = [], self._stack.copies // self._stack.bases
        for base, log in enumerate(self._stack.call_bases("cbm_take_log")):
            is_next = False
            for position, (period, states, actions) in enumerate(log):
                is_next |= position > 0 and period == 0
                slots = np.arange(base * width, (base + 1) * width) + is_next * len(ended)
                weights = np.full(width, self._instance.discount**period)
                rows.append((slots, weights, states, actions))
        if not rows:
            return np.zeros(len(ended)), self._sums
        slots, weights, states, actions = map(np.concatenate, zip(*rows, strict=True))
        regrets = self._regrets(states, actions)
        now, later = np.bincount(slots, weights * regrets, 2 * len(ended)).reshape(2, -1)
        sums = self._sums + now
        self._sums = np.where(ended, 0, sums) + later
        return np.bincount(slots, regrets, 2 * len(ended))[: len(ended)].astype(float), sums

    def _regrets(self, states: Any, actions: Any) -> Floats:
        masks = action_masks(self._instance, states)
        played = np.where(np.take_along_axis(masks, actions[..., None], -1)[..., 0], actions, IDLE)
        return self._answers.regrets(states, np.arange(len(states)), played)


class _RecordRegret(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    def __init__(self, env: Any, solution: Solution | None) -> None:
        RecordConstructorArgs.__init__(self, solution=solution, _disable_deepcopy=True)
        super().__init__(env)
        self._ledger = _Ledger(env, solution)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._ledger.reset()
        return observation, info | {STEP: 0.0}  # data collectors want the keys of a step

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        (regret,), (total,) = self._ledger.settle(np.array([terminated or truncated]))
        info = info | {STEP: float(regret)}
        if terminated or truncated:
            info[EPISODE] = float(total)
        return observation, reward, terminated, truncated, info


class _RecordVectorRegret(gymnasium.vector.VectorWrapper):
    def __init__(self, env: Any, solution: Solution | None) -> None:
        super().__init__(env)
        self._ledger = _Ledger(env, solution)
        if hasattr(env, "action_masks"):
            self.action_masks = env.action_masks

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        chosen = (
            options.get("reset_mask", slice(None)) if isinstance(options, dict) else slice(None)
        )
        found = self.env.reset(seed=seed, options=options)
        self._ledger.reset(chosen)
        return found

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        regrets, sums = self._ledger.settle(ended := terminated | truncated)
        if isinstance(info, list):
            return observations, rewards, terminated, truncated, _noted(info, regrets, sums, ended)
        info = info | {STEP: regrets, f"_{STEP}": np.ones_like(ended)}
        if ended.any():
            info |= {EPISODE: np.where(ended, sums, 0.0), f"_{EPISODE}": ended}
        return observations, rewards, terminated, truncated, info


def _wrapped_vec_env(env: Any, ledger: _Ledger) -> Any:
    """Stable-Baselines3 is imported only for those who have it."""
    from stable_baselines3.common.vec_env import VecEnvWrapper

    class VecRecordRegret(VecEnvWrapper):
        _ledger = ledger

        def reset(self) -> Any:
            observations = self.venv.reset()
            self._ledger.reset()
            return observations

        def step_wait(self) -> Any:
            observations, rewards, ended, infos = self.venv.step_wait()
            regrets, sums = self._ledger.settle(ended)
            return observations, rewards, ended, _noted(infos, regrets, sums, ended)

    return VecRecordRegret(env)


def _noted(infos: Any, regrets: Floats, sums: Floats, ended: Flags) -> Any:
    """The infos of single copies, with their regrets."""
    for info, regret in zip(infos, regrets.tolist(), strict=True):
        info[STEP] = regret
    for copy in np.flatnonzero(ended):
        infos[copy][EPISODE] = float(sums[copy])
    return infos
