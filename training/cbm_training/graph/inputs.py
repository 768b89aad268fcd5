"""What the graph network knows about an instance. None of it is a weight.

The network takes *outlooks*: a state as one resource sees it, [code of each asset, node]. For a
lone resource with repairs of one period, that is the state itself. Otherwise the codes go on after
the conditions: those of an asset that another resource can reach first, and then the periods that
its repair still takes. Each code has a row of features, which assets that are alike share.
"""

from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.model.kinds import asset_kind, failure_outlook, mean_lives
from cbm_gym.model.stand_ins import discounted
from cbm_gym.process.actions import destinations
from cbm_gym.process.states import condition_counts, conditions_of, places_of
from cbm_gym.runtime.arrays import Distances, Floats, Integers, Singles
from cbm_solvers.exact.counting.twins import find_twins
from cbm_solvers.heuristics.survey import Survey
from cbm_training.agents.learner import cost_unit

PLAIN_FEATURES, FEATURES = 13, 30  # a plain network has the first ones only

_SOON = (0.7, 0.95, 0.99)  # discounts on the time until failure
_CALL_RATES = (1, 1 / 4, 1 / 16, 1 / 64)
_NEIGHBOURHOODS = (1.0, 4.0)  # their ranges, in periods
_GRAIN = 0.2  # to which the logarithm of a neighbourhood's load is rounded, so that rows are shared
_RAREST = 1e-4  # failures per period


class Inputs(NamedTuple):
    """An instance as tables."""

    features: Singles  # [rows, FEATURES]
    first_row: Integers  # [assets]
    distances: Distances  # [nodes, assets]
    steps: Singles  # every distance that occurs
    destinations: Integers  # [nodes, actions]; an action that is not allowed stays put
    twins: Integers  # [nodes], the first of the node's twins, or −1 if it has none


def build_inputs(instance: Instance, extended: bool) -> Inputs:
    """The tables of an instance. Only for an extended network do an asset's surroundings count."""
    survey = Survey(discounted(instance))
    distances, assets = survey.distances, instance.assets
    rates = _RAREST + 1 / np.array(mean_lives(assets))
    loads = [np.exp(-distances[: len(assets)] / reach) @ rates for reach in _NEIGHBOURHOODS]
    surroundings = np.round(np.log(loads).T / _GRAIN) * _GRAIN / 2 + 1.5
    if not extended:
        surroundings[:] = 0
    describe = _Describer(survey, rates)
    starts: dict[object, int] = {}
    rows: list[Floats] = []
    first_row = np.zeros(len(assets), np.int64)
    for i, asset in enumerate(assets):
        first_row[i] = starts.setdefault((asset_kind(asset), *surroundings[i]), len(rows))
        if first_row[i] == len(rows):
            rows.extend(describe.codes(i, surroundings[i]))
    twins = np.full(len(distances), -1)
    for members in find_twins(instance).classes:
        twins[members] = members[0] if len(members) > 1 else -1
    return Inputs(
        features=np.array(rows, np.float32)[:, : FEATURES if extended else PLAIN_FEATURES].copy(),
        first_row=first_row,
        distances=distances,
        steps=survey.steps.astype(np.float32),
        destinations=destinations(instance, np.arange(len(distances))),
        twins=twins,
    )


def outlooks(instance: Instance, inputs: Inputs, states: Integers) -> Integers:
    """Each resource's outlook in each of some states, as [states × resources, assets + 1]."""
    team, assets = instance.num_resources, np.arange(len(instance.assets))
    if team == instance.longest_repair == 1:
        return states
    nodes, busy = places_of(instance, states)
    counts, resources = np.array(condition_counts(instance), np.int32), np.arange(team)[:, None]
    ties = ((assets + resources) % team).astype(np.int32)  # so that the resources take turns
    delays = (inputs.distances[nodes] + busy[..., None].astype(np.int32)) * team + ties
    seen = np.empty((len(states), team, len(assets) + 1), np.int64)
    seen[..., :-1] = np.where(delays > delays.min(axis=1, keepdims=True), counts, 0)
    seen[..., :-1] += conditions_of(instance, states)[:, None]
    seen[..., -1] = nodes
    rows, working = busy.nonzero()
    at = nodes[rows, working]
    seen[rows, :, at] = (2 * counts[at] + busy[rows, working] - 1)[:, None]
    return seen.reshape(-1, len(assets) + 1)


class _Describer:
    """Features, scaled to lie near 0. Costs count in units of an average failure's."""

    def __init__(self, survey: Survey, rates: Floats) -> None:
        self._instance = instance = survey.instance
        self._rates = rates
        self._unit = cost_unit(instance)
        self._alone = np.array([survey.alone(rate) for rate in _CALL_RATES]) / self._unit
        way = 1 + survey.distances[: len(rates)].mean()
        load = rates.sum() / instance.num_resources
        self._fleet = np.log([load / 0.15, len(rates) / 20, way / 4, load * way / 0.5]) / 1.5

    def codes(self, i: int, surroundings: Floats) -> Floats:
        """The features of each code of asset i."""
        plain = self._conditions(i, surroundings)
        longest = self._instance.longest_repair
        if self._instance.num_resources == longest == 1:
            return plain
        others, under_repair = plain.copy(), plain[[0] * (longest - 1)]
        others[:, -2] = 2
        under_repair[:, -1] = 1 + np.log(np.arange(1, longest))
        return np.concatenate([plain, others, under_repair])

    def _conditions(self, i: int, surroundings: Floats) -> Floats:
        instance, unit, asset = self._instance, self._unit, self._instance.assets[i]
        wear = np.arange(asset.failed + 1) / asset.failed
        soon = failure_outlook(asset.deterioration, _SOON)
        values, advantages = self._alone[:, :, i, : len(wear)].swapaxes(0, 1)
        columns = np.broadcast_arrays(
            2 * wear - 1,
            wear == 0,
            wear == 1,
            soon[0, 1],
            np.sqrt(1 - asset.deterioration.diagonal()),
            np.log1p(np.divide(asset.repair, unit)),
            np.log1p(asset.repair[-1] / unit),
            np.log1p(asset.downtime / unit),
            np.log1p(instance.travel / unit),
            np.log10(1 - instance.discount) / 4 + 0.5,
            *(2 * soon.T - 1),
            *np.arcsinh(8 * advantages) / 2,
            *np.arcsinh(values[1:3] - values[1:3, :1]),
            np.arcsinh(30 * instance.travel / unit),
            np.log(self._rates[i] / 0.01) / 2,
            *surroundings,
            *self._fleet,
            np.log(asset.durations),
            0,  # whether it is another's
            0,  # how long its repair still takes
        )
        return np.column_stack(columns)
