"""What a user's wrappers do, found out by playing a short episode through them, again and again.

Whatever an episode leaves behind shows as another course of the next, same episode. To find its
cause, all attributes but one are put back. The one is *lasting* if the episode then still ends
differently: so a normaliser's statistics are, and the frames that are stacked from them are not.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.env_base import EnvBase, RandomSource
from cbm_gym.process.actions import action_type
from cbm_gym.process.states import Options
from cbm_gym.runtime.arrays import Array, Floats
from cbm_gym.runtime.compiling import kernel
from cbm_gym.runtime.splitmix import uniform
from cbm_solvers.scoring.policies import warn
from cbm_solvers.scoring.stacks import Stack

# From an observation, and in which copies an episode has just begun, to an action.
Actor = Callable[[Any, np.ndarray], Any]

_STEPS, _QUICK_STEPS = 32, 128  # of a trial
_LEAST_TICKS = 8  # in a row, to be taken for a clock's
_LATE = slice(-_STEPS // 4, None)
_SPARE_PERIODS = 1000  # the time limit is this much more than twice the episode
_MOST_DRIFTS = 10  # by which holding statistics may change what is seen
_ROUNDING = 1e-4


class Recorder(RandomSource):
    """One unbroken episode for each row of `keys`, whose first `periods` standard actions are kept.

    The time limit lies well beyond those. It is there for a wrapper whose step waits for it. With
    `quick`, high draws are common, so that assets wear fast and a short trial meets all conditions.
    """

    allows_clocks = False

    def __init__(self, instance: Instance, keys: Array, periods: int, quick: bool) -> None:
        self._keys, self._quick = keys, quick
        self.period, self.time_limit = 0, 2 * periods + _SPARE_PERIODS
        shape = periods, len(keys), *instance.action_shape
        self.actions = np.zeros(shape, action_type(instance.num_actions))

    def start(self, env: EnvBase, options: Options) -> None:
        """The instance's start. If a wrapper ends the episode, the next starts where that ended."""
        if not self.period:
            super().start(env, {"random": False})

    def draw(self, env: EnvBase, actions: Any, draws: Floats) -> None:
        if self.period < len(self.actions):
            self.actions[self.period] = actions
        elif self.period > self.time_limit**2:
            raise InputError("env: a wrapper's step does not end; put a TimeLimit beneath it")
        _fill_draws(self._keys, self.period, draws)
        if self._quick:
            draws[:] = np.minimum(1 - draws**8, 1 - 1e-9)
        self.period += 1


@kernel()
def _fill_draws(keys: Any, period: int, draws: Floats) -> None:
    """draws[row, i] = uniform(keys[row, i], period), as in the simulator."""
    for row, i in np.ndindex(draws.shape):
        draws[row, i] = uniform(keys[row, i], period)


class Trial(NamedTuple):
    """The course of an episode. Each array is [steps, copies, ...]."""

    seen: Floats
    masks: Floats
    actions: Array  # the standard ones, by period
    answers: list[Any]  # as the wrappers were given them
    in_space: list[bool]

    def equals(self, other: "Trial", steps: slice = slice(None)) -> bool:
        pairs = zip(self[:3], other[:3], strict=True)
        return all(np.array_equal(a[steps], b[steps], equal_nan=True) for a, b in pairs)


def begin(
    stack: Stack, instance: Instance, keys: Array, periods: int, trial: bool, quick: bool = False
) -> tuple[Any, np.ndarray]:
    """Start an episode for each row of `keys`, and answer as `Stack.step` does.

    In a `trial` the noise of the wrappers is seeded.
    """
    recorders = [Recorder(instance, part, periods, quick) for part in np.split(keys, stack.bases)]
    stack.ask("begin", recorders, trial)
    stack.ask("sources")
    return stack.reset(seed=int(keys[0, 0] >> 33)), np.ones(stack.copies, bool)


def recorded(stack: Stack) -> Array:
    """The standard actions so far, as [periods, copies, ...]."""
    return np.concatenate([recorder.actions for recorder in stack.ask("sources")], axis=1)


def play_trial(
    stack: Stack, instance: Instance, actor: Actor | list[Any], others: int = 0, quick: bool = False
) -> Trial:
    """With an actor, or a list of answers. `others` picks the episodes of all copies but the first.

    `quick` is as for `Recorder`.
    """
    keys = np.random.PCG64(0).random_raw((stack.copies, len(instance.assets)))
    keys[1:] += np.uint64(others)
    steps = _QUICK_STEPS if quick else _STEPS
    observation, begun = begin(stack, instance, keys, steps, trial=True, quick=quick)
    seen, masks, answers, in_space = [], [], [], []
    for step in range(steps):
        seen.append(stack.numbers(observation))
        masks.append(stack.masks().reshape(stack.copies, -1) != 0)
        in_space.append(stack.contains(observation))
        answers.append(actor(observation, begun) if callable(actor) else actor[step])
        observation, begun = stack.step(answers[-1])
        if begun.any():
            stack.ask("sources")
    seen = [np.resize(numbers, seen[0].shape) for numbers in seen]  # a sequence's length varies
    return Trial(np.array(seen), np.array(masks), recorded(stack), answers, in_space)


class Watch:
    """It finds the lasting attributes, which are then `held`, and warns of what that cannot mend.

    The agent's first `_answers` are replayed, so that only the wrappers can make a difference.
    `_expected` is their trial from the first state of the wrappers, and `_acted` is the agent's.
    The stack must be borrowed while a watch is made or used.
    """

    def __init__(self, stack: Stack, instance: Instance, actor: Actor, wrappers: str) -> None:
        self._stack, self._actor, self._wrappers, self.held = stack, actor, wrappers, set[str]()
        self._time_limit = min(filter(None, stack.ask("time_limits")), default=np.inf)
        self._play = partial(play_trial, stack, instance)
        self._acted = self._play(actor)
        self.agent_repeats = self._replay(actor).equals(self._acted)
        self._answers = self._acted.answers
        self._expected = free = self._replay(self._answers)
        following = self._play(self._answers)
        while self.hold_more():
            pass
        self._check_holding(free.seen[:, 0], following.seen[:, 0])

    def hold_more(self) -> bool:
        """After some play: whether it has shown more lasting attributes, and must be repeated."""
        if self._play(self._answers).equals(self._expected):
            return False
        moved = set(self._stack.ask("moved")) - self.held
        rewinding_helps = self._replay(self._answers).equals(self._expected)
        second = self._play(self._answers)
        lasting = {name for name in moved if rewinding_helps and self._lasts(name, second)}
        if not lasting:
            warn(
                f"env: one of {self._wrappers} carries something from one episode to the next "
                "that cannot be held fixed, so the cost may be wrong; clear it in the wrapper's "
                "reset or, if it is statistics, stop their updates"
            )
        self.held |= lasting
        self._acted, self._expected = self._replay(self._actor), self._replay(self._answers)
        return bool(lasting)

    def check_agent(self) -> None:
        """After some play: warn if the agent has changed its ways. Chance would not do so twice."""
        now, before = self._play(self._actor).actions, self._acted.actions
        has_changed = (now != before).any() and (now == self._play(self._actor).actions).all()
        if has_changed and self._play(self._answers).equals(self._expected):  # or a wrapper has
            warn(
                "the agent plays an episode otherwise than before the score. Unless it draws its "
                "actions, it or statistics that it reads go on learning; stop their updates"
            )

    def check_clock(self, observation: Any, periods: int) -> None:
        """Warn if an observation shows that so many periods are more than the time limit allows."""
        if periods <= self._time_limit:
            return
        in_time = slice(max(int(self._time_limit), _LEAST_TICKS))  # later a clock may stop
        seen, in_space = self._expected.seen, self._expected.in_space[: int(self._time_limit)]
        onwards = np.sign(np.resize(self._stack.numbers(observation), seen[0].shape) - seen[0])
        ticks = (np.diff(seen[in_time], axis=0) * onwards > 0).all(axis=(0, 1)).any()
        kept_its_space = all(in_space) and not self.held  # as normalised observations need not
        if ticks or (kept_its_space and not self._stack.contains(observation)):
            warn(
                f"env: one of {self._wrappers} shows a clock, which runs past the time limit of "
                f"{self._time_limit}, as scored episodes have no end. The agent has never seen "
                "that; train without the clock, or with a far longer time limit"
            )

    def _check_holding(self, free: Floats, following: Floats) -> None:
        """Statistics are slow: holding them changes no more than they drift in a few episodes."""
        held = self._replay(self._answers, others=1).seen[:, 0]
        names = ", ".join(sorted(self.held))
        drift = np.abs(following - free)[_LATE].max() + _ROUNDING * np.abs(free).max()
        if names and np.linalg.norm(held[0] - free[0]) > np.linalg.norm(held[0]) / 2:
            warn(
                f"env: the statistics in {names} have seen next to none of the observations; "
                "load those of the training, as with VecNormalize.load"
            )
        elif np.abs(held - free).max() > _MOST_DRIFTS * drift:
            cause = f"holding {names} fixed" if names else f"the other copies in {self._wrappers}"
            warn(
                f"env: what the agent sees depends much on {cause}, so the cost may be wrong; stop "
                "the updates of statistics, and clear in reset whatever belongs to an episode"
            )

    def _lasts(self, attribute: str, second: Trial) -> bool:
        """Whether the `second` episode ends differently if only this has gone further before it."""
        self._replay(self._answers)
        self._stack.ask("splice", attribute)
        with suppress(Exception):  # as a count may raise, that no longer fits its list
            return not self._play(self._answers).equals(second, _LATE)
        return True

    def _replay(self, actor: Actor | list[Any], others: int = 0) -> Trial:
        """A trial from the first state of the wrappers."""
        self._stack.ask("rewind", self.held)
        return self._play(actor, others)
