"""Where episodes begin: the options of `reset`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbm_gym.errors import InputError, suggestion
from cbm_gym.instance import Instance

_OPTIONS = ("conditions", "node", "random")


def start_states(
    instance: Instance, count: int, options: Mapping[str, Any], rng: np.random.Generator
) -> NDArray[np.int64]:
    """`count` states. What `options` leave open is the instance's start, or is drawn uniformly."""
    for key in options:
        if key not in _OPTIONS:
            hint = suggestion(str(key), _OPTIONS) or f"; the options are {', '.join(_OPTIONS)}"
            raise InputError(f"options: unknown option {key!r}{hint}")
    conditions, node = options.get("conditions"), options.get("node")
    states = np.tile(instance.state(conditions, node), (count, 1))
    if options.get("random"):
        drawn = rng.integers(instance.shape, size=states.shape)
        if conditions is None:
            states[:, :-1] = drawn[:, :-1]
        if node is None:
            states[:, -1] = drawn[:, -1]
    return states
