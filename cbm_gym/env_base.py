"""What the single and the vector environment share."""

import dataclasses
import os
from collections.abc import Sequence
from copy import deepcopy
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from cbm_gym import BUILT_IN, Instance, from_dict, load, to_dict
from cbm_gym.encodings.actions import Origin, action_encoding
from cbm_gym.encodings.egocentric import Egocentric
from cbm_gym.encodings.observations import beliefs_of, observation_encoding
from cbm_gym.instances.catalog import InstanceLike
from cbm_gym.model.errors import InputError
from cbm_gym.model.instance import graph_fingerprint
from cbm_gym.process.period import build_process
from cbm_gym.process.sight import signal_table, translate
from cbm_gym.process.states import Options, are_drawn, start_states
from cbm_gym.process.stepping import Clocks
from cbm_gym.rendering import FRAMES_PER_SECOND, Renderer
from cbm_gym.runtime.arrays import Floats, Integers

BY_RESOURCE = "invalid_by_resource"  # a team's further key of `info`
STEP_COUNTS = "CBM_STEP_COUNTS"  # the variable that names the folder of a `CountingSource`
_DOUBLE = np.dtype(np.float64)


class RandomSource:
    """All that is random in an environment: where episodes start, and how the assets deteriorate.

    This one draws from the environment's `np_random`. Scoring replaces it, as `cbm_source`, to give
    an agent in its own wrappers the common random numbers of a score.
    """

    allows_clocks = True  # whether `fast_random` may go past `draw`, to `np_random` itself

    def start(self, env: "EnvBase", options: Options) -> None:
        """Put each copy in its start state."""
        env._states[:] = start_states(
            env.instance, len(env._states), options, env.random_start, env.np_random
        )
        if env._beliefs:
            env._beliefs.begin(env._states, ~np.array(are_drawn(options, env.random_start)))

    def draw(self, env: "EnvBase", actions: Any, draws: Floats) -> None:
        """Fill `draws` [copies, assets] from [0, 1), for a period with these standard actions."""
        # The property and the keyword `out` would slow a single environment's step.
        (env._np_random or env.np_random).random(None, _DOUBLE, draws)


class CountingSource(RandomSource):
    """For a benchmark's track: it counts the steps, in a file for each process and encoding."""

    allows_clocks = False

    def draw(self, env: "EnvBase", actions: Any, draws: Floats) -> None:
        _counter(f"{os.getpid()} {env.observation} {env.actions}")[0] += len(draws)
        super().draw(env, actions, draws)


@cache
def _counter(name: str) -> Integers:
    return np.memmap(Path(os.environ[STEP_COUNTS], name), np.int64, "w+", shape=1).view(np.ndarray)


def given_instance(given: InstanceLike | dict[str, Any]) -> Instance:
    """An environment's argument, which may be a `to_dict`, as in a spec."""
    return from_dict(given) if isinstance(given, dict) else load(given)


def step_info(outcome: Sequence[Any], masks: Any, replaced: Any = None) -> dict[str, Any]:
    """The `info` of a kernel's `Outcome`. For a team, `replaced` says whose action was.

    A reset gives it too, with all 0, as data collectors want the same keys.
    """
    info = {
        "repair_cost": outcome[1],
        "downtime_cost": outcome[2],
        "travel_cost": outcome[3],
        "invalid_action": outcome[0],
        "action_mask": masks,
    }
    return info if replaced is None else info | {BY_RESOURCE: replaced}


def _fixed(name: str) -> Any:
    """A property that cannot be set, because the spaces and the compiled model follow from it."""

    def refuse(self: object, value: object) -> None:
        raise InputError(f"{name}: is fixed once the environment is made; make another")

    return property(lambda self: getattr(self, f"_{name}"), refuse)


class EnvBase:
    """The instance, encodings, starts and random numbers of some copies of the process."""

    metadata: dict[str, Any] = {  # noqa: RUF012 (Gymnasium's convention)
        "render_modes": ["ansi", "rgb_array", "human"],
        "render_fps": FRAMES_PER_SECOND,
    }
    render_mode: str | None
    random_start: bool
    np_random: np.random.Generator
    _np_random: np.random.Generator | None

    instance: Instance = _fixed("instance")
    observation: str = _fixed("observation")
    actions: str = _fixed("actions")
    # A name that no wrapper has. Processes that a benchmark's agent starts count their steps too.
    cbm_source = CountingSource() if STEP_COUNTS in os.environ else RandomSource()
    cbm_recording = None  # nothing reads it, but release 0.2 has it
    _spec: EnvSpec | None = None
    _clocks: Clocks | None = None  # those of `fast_random`, once wound
    _log: list[tuple[int, Integers, Integers]] | None = None

    def _set_up(self, given: Any, copies: int, observation: str, actions: str) -> None:
        instance = given_instance(given)
        self._given, self._instance, self._team = given, instance, instance.action_shape
        self._observation, self._actions = observation, actions
        self._renderer = Renderer(instance, self.render_mode, self.metadata["render_modes"])
        self._process = build_process(instance)
        self._encode = observation_encoding(observation, instance)
        self._offers = self._encode if isinstance(self._encode, Egocentric) else None
        self._signals = signal_table(instance) if instance.has_signals else None
        self._beliefs = beliefs_of(self._encode)
        self._choices = action_encoding(actions, observation, instance)
        Origin(instance.name, graph_fingerprint(instance), actions).mark(self._choices.space)
        self._states = np.tile(instance.state(), (copies, 1))
        self._draws = np.zeros((copies, len(instance.assets)))
        self._make_views()

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how the environment was made. It can be written as JSON.

        It holds any instance that is not built in whole, as a file may change or be lost.
        """
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec:
            arguments = {name: self._as_json(value) for name, value in spec.kwargs.items()}
            spec = dataclasses.replace(spec, kwargs=arguments)
        self._spec = spec

    def cbm_take_log(self) -> list[tuple[int, Integers, Integers]] | None:
        """Each period since the last call, with its true states and standard actions.

        Nothing is logged before the first call, which returns None. `record_regret` makes it.
        """
        taken, self._log = self._log, []
        return taken

    def _as_json(self, argument: Any) -> Any:
        if argument is self._given and argument not in BUILT_IN:
            argument = self.instance
        if isinstance(argument, Instance):
            return to_dict(argument)
        if isinstance(argument, Enum):
            return argument.value
        return argument.item() if isinstance(argument, np.generic) else argument

    def __getstate__(self) -> dict[str, Any]:
        """A planner's copy of the environment must not foresee the random numbers of a score."""
        return vars(self) | {"cbm_source": EnvBase.cbm_source}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickled arrays may be read-only, or the original's: copy those that steps write to."""
        vars(self).update(state)
        self._states, self._draws, self._clocks = deepcopy(
            (self._states, self._draws, self._clocks)
        )
        if self._beliefs:
            self._beliefs.chances = self._beliefs.chances.copy()
        self._make_views()

    def _make_views(self) -> None:
        """Of the first copy's state, and of what the action encoding reads."""
        self._state = self._states[0]
        if self._offers:
            self._look()
        else:
            self._part = self._choices.part_of(self._states)

    def _look(self) -> Any:
        """The observations. Egocentric actions are theirs until this is called again."""
        if not self._offers:
            return self._encode(self._seen())
        observations, self._part = self._offers.view(self._seen())
        return observations

    def _seen(self) -> Integers:
        """The states as agents may see them."""
        if self._signals is None:
            return self._states
        return translate(self._instance, self._signals, self._states)
