"""What an agent sees of a state, and what it can infer from all that it has seen.

What takes `Any` works on arrays of NumPy and of JAX alike.
"""

from typing import Any

import numpy as np

from cbm_gym.model.instance import Instance
from cbm_gym.model.kinds import groups, matrix_of
from cbm_gym.process.choices import decide
from cbm_gym.process.period import Process, build_process
from cbm_gym.process.states import conditions_of
from cbm_gym.runtime.arrays import Array, Flags, Integers, padded


def signal_table(instance: Instance) -> Integers:
    """What each condition shows, as [assets, most conditions], padded with −1."""
    return padded([asset.shows for asset in instance.assets], fill=-1)


def translate(instance: Instance, table: Integers, states: Array) -> Integers:
    """A copy of the states, with `table[i, x]` in place of each asset's entry x."""
    translated, entries = np.array(states), conditions_of(instance, states)
    conditions_of(instance, translated)[:] = table[np.arange(len(table)), entries]
    return translated


def observe(instance: Instance, states: Array) -> Integers:
    """A copy of the states, with signals in place of the conditions."""
    if not instance.has_signals:
        return states.copy()
    return translate(instance, signal_table(instance), states)


def renewed_assets(process: Process, observations: Integers, actions: Array) -> Flags:
    """Which assets [N, assets] the actions leave new. That does not depend on conditions."""
    _, _, nodes, periods = decide(process, observations, actions)
    renewed = np.zeros((len(observations), len(process.failed)), bool)
    renewed[periods.nonzero()[0], nodes[periods > 0]] = True
    return renewed


def posterior(prior: Any, shows: Integers, signals: Any) -> Any:
    """Bayes' rule: b(x) ∝ prior(x) [x shows the signal], as [..., assets, most conditions].

    After a signal that had no chance, its conditions are equally likely.
    """
    fitting = signals[..., None] == shows
    weights = prior * fitting
    xp = weights.__array_namespace__()
    weights = xp.where(weights.any(axis=-1, keepdims=True), weights, fitting)
    return weights / weights.sum(axis=-1, keepdims=True)


class Beliefs:
    """The chance of each condition of each asset, given the history of each of some episodes.

    Assets stay independent, so Bayes' rule works on each alone. `chances` is
    [episodes, assets, most conditions].
    """

    def __init__(self, instance: Instance) -> None:
        self._instance, self._process = instance, build_process(instance)
        self._shows, self._alike = signal_table(instance), groups(instance.assets, matrix_of)
        self.begin(instance.state()[None], known=True)

    def begin(self, states: Integers, known: bool | Flags) -> None:
        """Where the conditions are not `known`, they were drawn uniformly."""
        conditions = conditions_of(self._instance, states)[..., None]
        sure = conditions == np.arange(self._shows.shape[1])
        self.chances = np.where(np.reshape(known, (-1, 1, 1)), sure, 1.0)

    def act(self, observations: Integers, actions: Array) -> None:
        """Let a period pass."""
        for alike in self._alike:
            matrix = self._instance.assets[alike[0]].deterioration
            self.chances[:, alike, : len(matrix)] = self.chances[:, alike, : len(matrix)] @ matrix
        new = np.eye(1, self._shows.shape[1])
        self.chances[renewed_assets(self._process, observations, actions)] = new

    def see(self, observations: Integers) -> None:
        """Take signals in."""
        signals = conditions_of(self._instance, observations)
        self.chances = posterior(self.chances, self._shows, signals)
