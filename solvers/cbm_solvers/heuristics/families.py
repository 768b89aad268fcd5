"""The rules, each a function from parameters to a `Rule`, and the search for the best of those.

The work of a search is fixed by the instance's size, never by the clock, so it is reproducible. Its
scenarios come from NumPy's generator, and share nothing with the streams of a score.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cbm_gym import Instance
from cbm_gym.process.scenarios import draw_scenarios, most_scenario_periods
from cbm_gym.runtime.arrays import Floats
from cbm_gym.runtime.sources import source_digest
from cbm_solvers.heuristics.playing import Heuristic, Playout, mean_cost
from cbm_solvers.heuristics.rule import Rule, new_situation
from cbm_solvers.heuristics.survey import Survey
from cbm_solvers.heuristics.team import new_jobs
from cbm_solvers.runtime.cache import Entry, cached
from cbm_solvers.runtime.progress import Report, progress_bar
from cbm_solvers.runtime.threads import parallel_map

Parameters = Mapping[str, float]


class Range(NamedTuple):
    """Where the search for a parameter starts, and how widely. `ratio` searches its logarithm."""

    guess: float
    spread: float
    ratio: bool = False


class Family(NamedTuple):
    """Either `choices` lists the settings to try, or `ranges` spans them."""

    build: Callable[[Survey, Parameters], Rule]
    choices: Callable[[Survey], list[dict[str, float]]] = lambda survey: [{}]
    ranges: Mapping[str, Range] = {}


def _wear(survey: Survey) -> Floats:
    """How far each asset has come in each condition, as a share of its way from new to failed."""
    return np.arange(survey.process.repair.shape[1]) / survey.process.failed[:, None]


def _thresholds(survey: Survey) -> list[float]:
    """The shares of wear that conditions have, thinned out to a dozen."""
    shares = sorted({x / last for last in set(survey.process.failed) for x in range(1, last + 1)})
    return [float(share) for share in shares[:: -(1 + (len(shares) - 1) // 12)]]


def _nearest(survey: Survey, visit: float, repair: float) -> Rule:
    """Go to the nearest asset past `visit`, and repair any asset on the way past `repair`."""
    advantage, urgency = (np.where(_wear(survey) >= share, 1.0, 0.0) for share in (repair, visit))
    near = survey.by_distance(len(survey.steps) - survey.steps.astype(float))
    nothing, home = np.zeros(urgency.shape), np.zeros(len(near))
    return Rule(advantage, nothing, urgency, nothing, near, near, home, distances=survey.distances)


def _threshold(survey: Survey, parameters: Parameters) -> Rule:
    rule = _nearest(survey, parameters["threshold"], parameters["proximal_threshold"])
    # A step towards an asset is worth 1. Wear, and then the way to the centre, only break ties.
    wear = np.minimum(_wear(survey), 1)
    urgency = rule.urgency * (1 + wear / 2 / len(survey.steps))
    if survey.instance.num_resources > 1:  # each heads for the centre of its own share
        return rule._replace(urgency=urgency, wear=np.full(wear.shape, 1e-6 / len(wear)))
    return rule._replace(urgency=urgency, home=-survey.to_centre * 1e-6)


def _threshold_choices(survey: Survey) -> list[dict[str, float]]:
    shares = _thresholds(survey)
    return [{"threshold": a, "proximal_threshold": b} for a in shares for b in shares if b <= a]


def _patrol(survey: Survey, parameters: Parameters) -> Rule:
    return _nearest(survey, 1, parameters["threshold"])._replace(tour=survey.tour)


def _index(survey: Survey, parameters: Parameters) -> Rule:
    values, advantages = survey.alone(parameters["call_rate"])
    scale = np.maximum(advantages, 0).max(axis=1).mean() or 1.0
    advantages, worth_calling = advantages / scale, (advantages > 0).any(axis=1, keepdims=True)
    wear = np.maximum(values - values[:, :1], 0)
    wear /= wear.max(axis=1).mean() or 1.0
    wear = wear ** parameters["wear_power"] + parameters["wear_floor"] * wear.max(axis=1)[:, None]
    urgency = np.maximum(advantages + parameters["lead"], 0) ** parameters["urgency_power"]
    far = np.exp(-survey.steps / parameters["reach"])
    crowd = far[survey.distances].sum(axis=1).max()
    return Rule(
        advantage=np.where(worth_calling, advantages - parameters["margin"], -np.inf),
        slack=-survey.alone(1.0)[1] / scale * parameters["watch"],
        urgency=np.where(worth_calling, urgency, 0),
        wear=np.where(worth_calling, wear * parameters["wear_weight"], 0),
        near=survey.by_distance((1.0 + survey.steps / parameters["radius"]) ** -1),
        far=survey.by_distance(far / crowd),
        home=np.zeros(len(survey.distances)),
        distances=survey.distances,
        busy=parameters["busy"] / parameters["wear_weight"],
        patience=1 + parameters["patience"],
        toll=parameters["toll"] * survey.instance.travel / scale,
    )


def _districts(survey: Survey, parameters: Parameters) -> Rule:
    return _index(survey, parameters)._replace(district=survey.districts)


_INDEX_RANGES = {
    "call_rate": Range(0.08, 1.0, ratio=True),
    "margin": Range(0.04, 0.06),
    "busy": Range(0.1, 0.15),
    "watch": Range(1.5, 1.0, ratio=True),
    "lead": Range(-0.02, 0.06),
    "urgency_power": Range(0.7, 0.5, ratio=True),
    "radius": Range(3.0, 0.8, ratio=True),
    "wear_weight": Range(2.0, 1.0, ratio=True),
    "wear_power": Range(2.0, 0.5, ratio=True),
    "wear_floor": Range(0.02, 1.0, ratio=True),
    "reach": Range(6.0, 0.9, ratio=True),
    "patience": Range(0.003, 0.8, ratio=True),
    "toll": Range(0.05, 0.8, ratio=True),
}

FAMILIES = {
    "reactive": Family(lambda survey, parameters: _nearest(survey, 1, 1)),
    "threshold": Family(_threshold, _threshold_choices),
    "patrol": Family(_patrol, lambda survey: [{"threshold": x} for x in _thresholds(survey)]),
    "index": Family(_index, ranges=_INDEX_RANGES),
    "districts": Family(_districts, ranges=_INDEX_RANGES),
}


# The search.
_GENERATIONS = 40
_POPULATION = 32  # candidates per generation, in mirrored pairs; the best third counts
_MOST_EPISODES = 1000  # per candidate in the last generation
_WORK = 5e9  # products in the rule's sums, per generation
_WORK_PER_NODE, _WORK_PER_PERIOD = 32, 3  # overheads: in assets per node rated, in nodes per period
_WORK_PER_SHARE = 40  # for each resource of a team and each asset, to share them out
_HORIZONS = 2.5  # an episode's length in 1/(1−λ); terminal values stand for the last 8% of weight
_MOST_PERIODS = 2000
_CALL_RATE = 0.1  # of those terminal values: a resource that is neither idle nor overrun
_FIRST_EFFORT = 0.1  # early candidates differ widely, so few episodes tell them apart
_LEARNING = 0.2  # of the covariance: ten best samples are too few to set it alone
_WIDEST = 8  # spreads from a guess, so that no parameter overflows
_TABLE_WORK = 2e9  # entries of the rule's tables, in all
_MORE_LEAD, _MOST_SEARCHES = (0.1, 0.2), 4
_STUCK = 1.02  # times the cost of such a guess
_SOURCE = source_digest(__file__)


def tuned_heuristic(
    name: str,
    instance: Instance,
    progress: bool | None = None,
    parameters: dict[str, float] | None = None,
) -> Heuristic:
    """The rule of that family with these parameters, or else the best found. Those are cached."""
    family, survey = FAMILIES[name], Survey(instance)

    def compute() -> Entry:
        rng = np.random.default_rng(list(b"tuning"))
        with progress_bar(f"tuning {name}", progress) as report:
            search = _restarting if family.ranges else _race
            return Entry(dict(search(family, survey, rng, report)), {})

    if parameters is None:
        parameters, _ = cached(f"{name} parameters {_SOURCE} {instance.fingerprint}", compute)
    return Heuristic(name, instance, parameters, survey.process, family.build(survey, parameters))


def estimate_costs(
    family: Family, survey: Survey, candidates: Sequence[Parameters], effort: float, rng: Generator
) -> Floats:
    """Each candidate's mean cost through the same fresh scenarios. `effort` counts generations."""
    instance = survey.instance
    periods = min(math.ceil(_HORIZONS / (1 - instance.discount)), _MOST_PERIODS)
    nodes_rated = _WORK_PER_PERIOD + instance.graph.degrees.mean()
    per_period = (len(instance.assets) + _WORK_PER_NODE) * nodes_rated
    if instance.num_resources > 1:
        per_period = instance.num_resources * (per_period + _WORK_PER_SHARE * len(instance.assets))
    affordable = _WORK / per_period / periods / _POPULATION
    episodes = math.ceil(effort * min(affordable, _MOST_EPISODES))
    episodes = max(min(episodes, most_scenario_periods(instance) // periods), 1)
    scenarios, start = draw_scenarios(instance, episodes * periods, rng), instance.state()
    terminal, _ = survey.alone(_CALL_RATE)

    def cost(parameters: Parameters) -> float:
        situation = new_situation(survey.process, family.build(survey, parameters))
        play = Playout(situation, scenarios, periods, terminal)
        return mean_cost(play, new_jobs(situation), start, episodes)

    return np.array(parallel_map(cost, candidates))


def _race(family: Family, survey: Survey, rng: Generator, report: Report) -> Parameters:
    """Drop the worse two thirds of the choices, with more episodes in each round."""
    left = family.choices(survey)
    count = len(left)
    while len(left) > 1:
        costs = estimate_costs(family, survey, left, _POPULATION / max(len(left), 4), rng)
        left = [left[k] for k in np.argsort(costs, kind="stable")[: -(-len(left) // 3)]]
        report(1 - math.log(len(left), count), "")
    return left[0]


def _restarting(family: Family, survey: Survey, rng: Generator, report: Report) -> Parameters:
    """The search can settle on a plateau, where worn assets have no urgency and only failures do.

    A guess with more `lead` then beats it, and it is begun again. If that never helps, the best
    of all that were tried is taken.
    """
    guess = {name: span.guess for name, span in family.ranges.items()}
    tried: list[Parameters] = [guess | {"lead": lead} for lead in _MORE_LEAD]
    for _ in range(_MOST_SEARCHES):
        tried.append(_cross_entropy(family, survey, rng, report))
        costs = estimate_costs(family, survey, tried, 1, np.random.default_rng(list(b"checking")))
        if costs[-1] <= _STUCK * costs.min():
            return tried[-1]
    return tried[costs.argmin()]


def _cross_entropy(family: Family, survey: Survey, rng: Generator, report: Report) -> Parameters:
    """Move a normal distribution towards its best samples, with more episodes as it narrows."""
    size = len(family.ranges)
    mean, covariance = np.zeros(size), np.eye(size)
    weights = np.log(_POPULATION / 3 + 0.5) - np.log(np.arange(1, _POPULATION // 3 + 1))
    weights /= weights.sum()
    affordable = _TABLE_WORK / survey.distances.size / _POPULATION
    generations = min(_GENERATIONS, int(affordable))
    for generation in range(1, generations + 1):
        steps = rng.standard_normal((_POPULATION // 2, size))
        steps = np.concatenate([steps, -steps]) @ np.linalg.cholesky(covariance).T
        candidates = [_decode(family.ranges, mean + step) for step in steps]
        share = generation / generations
        effort = _FIRST_EFFORT + (1 - _FIRST_EFFORT) * share**2
        costs = estimate_costs(family, survey, candidates, effort, rng)
        best = steps[np.argsort(costs, kind="stable")[: len(weights)]]
        mean = mean + (1 - share / 2) * (weights @ best)
        covariance = (1 - _LEARNING) * covariance + _LEARNING * (weights * best.T) @ best
        report(share**3, "")
    return _decode(family.ranges, mean)


def _decode(ranges: Mapping[str, Range], point: Floats) -> dict[str, float]:
    """Parameters from a point in units of their spreads, rounded so that they can be quoted."""
    parameters = {}
    for (name, (guess, spread, ratio)), place in zip(ranges.items(), point, strict=True):
        move = spread * min(max(place, -_WIDEST), _WIDEST)
        parameters[name] = float(f"{guess * math.exp(move) if ratio else guess + move:.3g}")
    return parameters
