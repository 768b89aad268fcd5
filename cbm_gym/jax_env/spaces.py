"""Spaces that sample with a key."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from jax import Array


class Box:
    """Arrays from `low` to `high`, both included."""

    def __init__(self, low: Any, high: Any, shape: tuple[int, ...], dtype: Any) -> None:
        self.low, self.high, self.shape, self.dtype = low, high, shape, dtype

    def sample(self, key: Array) -> Array:
        if jnp.issubdtype(self.dtype, jnp.integer):
            return jax.random.randint(key, self.shape, self.low, self.high + 1, self.dtype)
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, x: Any) -> Array:
        return jnp.all((self.low <= x) & (x <= self.high))


class Discrete(Box):
    """Whole numbers below `n`: one, or one for each resource of a team."""

    def __init__(self, n: int, shape: tuple[int, ...] = ()) -> None:
        super().__init__(0, n - 1, shape, jnp.result_type(int))
        self.n = n


def space_like(space: Any) -> Any:
    """The counterpart of a Gymnasium space.

    Libraries built on gymnax test for its classes, so those are used once it has been imported.
    """
    kinds = sys.modules.get("gymnax.environments.spaces", sys.modules[__name__])
    if isinstance(space, spaces.Discrete):
        return kinds.Discrete(int(space.n))
    if isinstance(space, spaces.Box):
        return kinds.Box(space.low, space.high, space.shape, space.dtype)
    return kinds.Box(np.zeros_like(space.nvec), space.nvec - 1, space.shape, jnp.result_type(int))
