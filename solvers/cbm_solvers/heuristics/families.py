"""The rules, each as a function from its parameters to a `Rule`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from cbm_gym.runtime.arrays import Floats
from cbm_solvers.heuristics.rule import Rule
from cbm_solvers.heuristics.survey import Survey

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
