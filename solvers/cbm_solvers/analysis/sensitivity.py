"""How costs and behaviour answer to one parameter."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbm_gym import Asset, InputError, Instance, InstanceLike, load
from cbm_gym.model.errors import check_choice
from cbm_solvers.analysis.decider import playable
from cbm_solvers.exact.choosing import is_solvable
from cbm_solvers.heuristics.baselines import baseline, rules_for
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.scoring.results import Score
from cbm_solvers.scoring.scores import score

PolicyMaker = Callable[[Instance], Any]

# What a value of each parameter means. Those that can differ by asset are scaled, not replaced.
MEANINGS = {
    "travel": "travel cost",
    "downtime": "factor on downtime costs",
    "repair": "factor on repair costs",
    "deterioration": "factor on deterioration speed",
    "discount": "discount",
}

_FACTORS = 0.25, 0.5, 1, 2, 4


@dataclass(frozen=True)
class Sweep:
    """`scores[policy][k]` is that policy's score with the parameter at `values[k]`."""

    instance: Instance
    parameter: str
    values: tuple[float, ...]
    scores: Mapping[str, tuple[Score, ...]] = field(repr=False)

    def rows(self) -> list[dict[str, Any]]:
        """One flat record for each value and policy."""
        rows = []
        for position, value in enumerate(self.values):
            for policy, scores in self.scores.items():
                record = scores[position].to_dict()
                del record["mistakes"], record["best_known"]
                parts = record.pop("breakdown")
                parts["parts_exact"] = parts.pop("exact")
                setting = {"parameter": self.parameter, "value": value, "policy": policy}
                rows.append({"instance": self.instance.name, **setting, **record, **parts})
        return rows


def vary(instance: InstanceLike, parameter: str, value: float) -> Instance:
    """The instance with another "travel" cost or "discount", or with every asset's "downtime" or
    "repair" costs or speed of "deterioration" multiplied by `value`.

    At speed s the matrix is I + s·(P − I), which divides the mean time to failure by s.
    """
    instance = load(instance)
    check_choice("parameter", parameter, MEANINGS)
    if not isinstance(value, numbers.Real) or not 0 <= value < math.inf:
        raise InputError(f"{parameter}: must be a number of 0 or more, not {value!r}")
    if parameter in ("travel", "discount"):
        return instance.replace(**{parameter: value})
    if parameter == "deterioration" and value > (1 + 1e-12) * _top_speed(instance):
        raise InputError(
            f"deterioration: at {value:g} times the speed a probability would exceed 1; "
            f"the most for this instance is {math.floor(1000 * _top_speed(instance)) / 1000:g}"
        )
    return instance.replace(assets=[_scaled(asset, parameter, value) for asset in instance.assets])


def sweep(
    instance: InstanceLike,
    parameter: str,
    values: Sequence[float] | None = None,
    *,
    policies: Sequence[str] | Mapping[str, PolicyMaker] | None = None,
    precision: float = 0.005,
    seed: int = 0,
    progress: bool | None = None,
) -> Sweep:
    """Score policies at each value of a parameter of `vary`, by default around the instance's own.

    `policies` are names of baselines, which are solved or tuned afresh for each value, or else
    functions from an instance to a policy, by name. The default is the optimum, where there is one,
    and the heuristics.
    """
    instance = load(instance)
    values = _default_values(instance, parameter) if values is None else values
    varied = {value: vary(instance, parameter, value) for value in values}
    if policies is None:
        rules = rules_for(instance)
        policies = ["optimal", *rules] if is_solvable(instance) else rules
    names = [policies] if isinstance(policies, str) else policies
    makers = names if isinstance(names, Mapping) else {name: name for name in names}
    if not varied or not makers:
        raise InputError("sweep: needs at least one value and one policy")
    scores: dict[str, tuple[Score, ...]] = dict.fromkeys(makers, ())
    with progress_bar(f"varying {parameter}", progress) as report:
        for done, (value, name) in enumerate(itertools.product(sorted(varied), makers)):
            report(done / len(varied) / len(makers), f"at {value:g}")
            changed = varied[value]
            policy = playable(make_policy(makers[name], changed), changed)
            found = score(policy, changed, precision=precision, seed=seed, progress=False)
            scores[name] += (found,)
    return Sweep(instance, parameter, tuple(map(float, sorted(varied))), scores)


def make_policy(maker: str | PolicyMaker, instance: Instance) -> Any:
    """The policy that a baseline's name or a function gives for an instance."""
    return baseline(maker, instance, progress=False) if isinstance(maker, str) else maker(instance)


def usual_travel_cost(instance: Instance) -> float:
    """The instance's travel cost, or if travel is free, one that is small beside downtime."""
    return instance.travel or max(asset.downtime for asset in instance.assets) / 20 or 1.0


def _default_values(instance: Instance, parameter: str) -> list[float]:
    if parameter == "travel":
        return [factor * usual_travel_cost(instance) for factor in (0, 1, 2, 4, 8)]
    if parameter == "discount":
        return [0.8, 0.9, 0.95, 0.98, instance.discount]
    most = _top_speed(instance) if parameter == "deterioration" else math.inf
    return [factor for factor in _FACTORS if factor <= max(most, 1)]


def _top_speed(instance: Instance) -> float:
    leaving = max(1 - asset.deterioration.diagonal().min() for asset in instance.assets)
    return float(1 / leaving) if leaving > 0 else math.inf


def _scaled(asset: Asset, parameter: str, factor: float) -> Asset:
    changed = factor * np.asarray(getattr(asset, parameter))
    if parameter == "deterioration":
        changed = np.clip(changed + (1 - factor) * np.eye(asset.failed + 1), 0, 1)
    return dataclasses.replace(asset, **{parameter: changed.tolist()})
