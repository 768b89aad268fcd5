"""Where episodes begin: the options of `reset`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cbm_gym.model.errors import InputError, suggestion
from cbm_gym.model.instance import Instance
from cbm_gym.runtime.arrays import Integers

Options = Mapping[str, Any] | Sequence[Mapping[str, Any]]  # for all copies, or for each

_OPTIONS = ("conditions", "node", "random")


def start_states(
    instance: Instance, count: int, options: Options, random: bool, rng: np.random.Generator
) -> Integers:
    """`count` states. What `options` leave open is the instance's start, or is drawn uniformly."""
    if not isinstance(options, Mapping):
        if len(options) != count:
            raise InputError(f"options: there are {len(options)}, for {count} copies")
        return np.concatenate([start_states(instance, 1, own, random, rng) for own in options])
    for key in options:
        if key not in _OPTIONS:
            hint = suggestion(str(key), _OPTIONS) or f"; the options are {', '.join(_OPTIONS)}"
            raise InputError(f"options: unknown option {key!r}{hint}")
    conditions, node = options.get("conditions"), options.get("node")
    states = np.tile(instance.state(conditions, node), (count, 1))
    if options.get("random", random):
        drawn = rng.integers(instance.shape, size=states.shape)
        if conditions is None:
            states[:, :-1] = drawn[:, :-1]
        if node is None:
            states[:, -1] = drawn[:, -1]
    return states
