"""The four rules, each as a function from its parameters to a `Rule`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from cbm_gym.runtime.arrays import Floats
from cbm_solvers.heuristics.layout import Layout
from cbm_solvers.heuristics.rule import Rule

Parameters = Mapping[str, float]


class Range(NamedTuple):
    """Where the search for a parameter starts, and how widely. `ratio` searches its logarithm."""

    guess: float
    spread: float
    ratio: bool = False


class Family(NamedTuple):
    """Either `choices` lists the settings to try, or `ranges` spans them."""

    build: Callable[[Layout, Parameters], Rule]
    choices: Callable[[Layout], list[dict[str, float]]] = lambda layout: [{}]
    ranges: Mapping[str, Range] = {}


def _past(layout: Layout, wear: float) -> Floats:
    """1 where an asset has come at least the share `wear` of its way from new to failed."""
    conditions = np.arange(layout.model.repair.shape[1])
    return (conditions / layout.model.failed[:, None] >= wear).astype(float)


def _thresholds(layout: Layout) -> list[float]:
    """The shares of wear that conditions have, thinned out to a dozen."""
    shares = sorted({x / last for last in set(layout.model.failed) for x in range(1, last + 1)})
    return [float(share) for share in shares[:: -(1 + (len(shares) - 1) // 12)]]


def _nearest(layout: Layout, visit: float, repair: float) -> Rule:
    """Go to the nearest asset past `visit`, and repair any asset on the way past `repair`."""
    urgency = _past(layout, visit)
    near = layout.by_distance(len(layout.steps) - layout.steps.astype(float))
    return Rule(
        gain=_past(layout, repair),
        slack=np.zeros(urgency.shape),
        urgency=urgency,
        wear=np.zeros(urgency.shape),
        near=near,
        far=near,
        home=np.zeros(len(near)),
        busy=0.0,
        patience=1.0,
        toll=0.0,
        tour=np.empty(0, np.int64),
    )


def _reactive(layout: Layout, parameters: Parameters) -> Rule:
    return _nearest(layout, 1, 1)


def _threshold(layout: Layout, parameters: Parameters) -> Rule:
    rule = _nearest(layout, parameters["threshold"], parameters["proximal_threshold"])
    # A step towards an asset is worth 1. Wear, and then the way to the centre, only break ties.
    wear = np.minimum(np.arange(rule.urgency.shape[1]) / layout.model.failed[:, None], 1)
    urgency = rule.urgency * (1 + wear / 2 / len(layout.steps))
    return rule._replace(urgency=urgency, home=-layout.to_centre * 1e-6)


def _threshold_choices(layout: Layout) -> list[dict[str, float]]:
    shares = _thresholds(layout)
    return [{"threshold": a, "proximal_threshold": b} for a in shares for b in shares if b <= a]


def _patrol(layout: Layout, parameters: Parameters) -> Rule:
    return _nearest(layout, 1, parameters["threshold"])._replace(tour=layout.tour)


def _index(layout: Layout, parameters: Parameters) -> Rule:
    values, gains = layout.alone(parameters["call_rate"])
    scale = np.maximum(gains, 0).max(axis=1).mean() or 1.0
    gains, worth_calling = gains / scale, (gains > 0).any(axis=1, keepdims=True)
    wear = np.maximum(values - values[:, :1], 0)
    wear /= wear.max(axis=1).mean() or 1.0
    wear = wear ** parameters["wear_power"] + parameters["wear_floor"] * wear.max(axis=1)[:, None]
    urgency = np.maximum(gains + parameters["lead"], 0) ** parameters["urgency_power"]
    far = np.exp(-layout.steps / parameters["reach"])
    crowd = far[layout.distances].sum(axis=1).max()
    return Rule(
        gain=np.where(worth_calling, gains - parameters["margin"], -np.inf),
        slack=-layout.alone(1.0)[1] / scale * parameters["watch"],
        urgency=urgency * worth_calling,
        wear=wear * worth_calling * parameters["wear_weight"],
        near=layout.by_distance((1.0 + layout.steps / parameters["radius"]) ** -1),
        far=layout.by_distance(far / crowd),
        home=np.zeros(len(layout.distances)),
        busy=parameters["busy"] / parameters["wear_weight"],
        patience=1 + parameters["patience"],
        toll=parameters["toll"] * layout.instance.travel / scale,
        tour=np.empty(0, np.int64),
    )


FAMILIES = {
    "reactive": Family(_reactive),
    "threshold": Family(_threshold, _threshold_choices),
    "patrol": Family(_patrol, lambda layout: [{"threshold": x} for x in _thresholds(layout)]),
    "index": Family(
        _index,
        ranges={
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
        },
    ),
}
