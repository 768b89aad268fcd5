"""Choosing a rule's parameters for the instance at hand.

The work is fixed by the instance's size, never by the clock, so the result is reproducible. The
luck comes from tapes of NumPy's generator, which share nothing with the streams of a score.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from cbm_gym import Instance
from cbm_gym.runtime.arrays import Floats
from cbm_gym.runtime.sources import source_digest
from cbm_solvers.heuristics.families import FAMILIES, Family, Parameters, Range
from cbm_solvers.heuristics.layout import Layout
from cbm_solvers.heuristics.rule import Heuristic, new_situation
from cbm_solvers.heuristics.scenarios import longest_tape, mean_cost, record_tape
from cbm_solvers.runtime.cache import Entry, cached
from cbm_solvers.runtime.progress import Report, progress_bar
from cbm_solvers.runtime.threads import parallel_map

_GENERATIONS = 40
_POPULATION = 32
_MOST_EPISODES = 1000  # per candidate in the last generation
_WORK = 5e9  # products in the rule's sums, per generation
_TABLE_WORK = 2e9  # entries of the rule's tables, in all
_SOURCE = source_digest(__file__)


def tuned_heuristic(name: str, instance: Instance, progress: bool | None = None) -> Heuristic:
    """The rule of that family with the best parameters found. They are cached."""
    family, layout = FAMILIES[name], Layout(instance)

    def compute() -> Entry:
        generator = np.random.default_rng(list(b"tuning"))
        with progress_bar(f"tuning {name}", progress) as report:
            search = _cross_entropy if family.ranges else _race
            return dict(search(family, layout, generator, report)), {}

    parameters, _ = cached(f"{name} parameters {_SOURCE} {instance.fingerprint}", compute)
    return Heuristic(name, instance, parameters, layout.model, family.build(layout, parameters))


def estimate_costs(
    family: Family,
    layout: Layout,
    candidates: Sequence[Parameters],
    effort: float,
    generator: np.random.Generator,
) -> Floats:
    """Each candidate's mean cost through the same fresh luck. `effort` counts generations."""
    instance = layout.instance
    periods = min(math.ceil(2.5 / (1 - instance.discount)), 2000)
    per_period = (len(instance.assets) + 32) * (3 + instance.graph.degrees.mean())
    affordable = _WORK / per_period / periods / _POPULATION
    episodes = math.ceil(effort * min(affordable, _MOST_EPISODES))
    episodes = max(min(episodes, longest_tape(instance) // periods), 1)
    tape, start = record_tape(instance, episodes * periods, generator), instance.state()
    closing, _ = layout.alone(0.1)

    def cost(parameters: Parameters) -> float:
        rule = family.build(layout, parameters)
        return mean_cost(layout.model, rule, new_situation(rule), tape, closing, start, periods)

    return np.array(parallel_map(cost, candidates))


def _race(
    family: Family, layout: Layout, generator: np.random.Generator, report: Report
) -> Parameters:
    """Drop the worse two thirds of the choices, with more episodes in each round."""
    left = family.choices(layout)
    count = len(left)
    while len(left) > 1:
        costs = estimate_costs(family, layout, left, _POPULATION / max(len(left), 4), generator)
        left = [left[k] for k in np.argsort(costs, kind="stable")[: -(-len(left) // 3)]]
        report(1 - math.log(len(left), count), "")
    return left[0]


def _cross_entropy(
    family: Family, layout: Layout, generator: np.random.Generator, report: Report
) -> Parameters:
    """Move a normal distribution towards its best samples, with more episodes as it narrows."""
    size = len(family.ranges)
    mean, covariance = np.zeros(size), np.eye(size)
    weights = np.log(_POPULATION / 3 + 0.5) - np.log(np.arange(1, _POPULATION // 3 + 1))
    weights /= weights.sum()
    affordable = _TABLE_WORK / layout.distances.size / _POPULATION
    generations = min(_GENERATIONS, int(affordable))
    for generation in range(1, generations + 1):
        steps = generator.standard_normal((_POPULATION // 2, size))
        steps = np.concatenate([steps, -steps]) @ np.linalg.cholesky(covariance).T
        candidates = [_decode(family.ranges, mean + step) for step in steps]
        share = generation / generations
        costs = estimate_costs(family, layout, candidates, 0.1 + 0.9 * share**2, generator)
        best = steps[np.argsort(costs, kind="stable")[: len(weights)]]
        mean = mean + (1 - share / 2) * (weights @ best)
        covariance = 0.8 * covariance + 0.2 * (weights * best.T) @ best
        report(share**3, "")
    return _decode(family.ranges, mean)


def _decode(ranges: Mapping[str, Range], point: Floats) -> dict[str, float]:
    """Parameters from a point in units of their spreads, rounded so that they can be quoted."""
    parameters = {}
    for (name, (guess, spread, ratio)), place in zip(ranges.items(), point, strict=True):
        move = spread * min(max(place, -8), 8)
        parameters[name] = float(f"{guess * math.exp(move) if ratio else guess + move:.3g}")
    return parameters
