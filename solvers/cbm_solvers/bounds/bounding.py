"""`lower_bound`: groups of assets, each with a resource of its own."""

import math

import numpy as np

import cbm_gym
from cbm_gym import Instance
from cbm_gym.catalog import InstanceLike
from cbm_solvers.cache import Entry, cached
from cbm_solvers.exact.converge import converge
from cbm_solvers.exact.problem import build_problem
from cbm_solvers.solving import safe_tolerance
from cbm_solvers.threads import using_threads

_STATES_PER_SECOND = 1e6


def lower_bound(
    instance: InstanceLike,
    *,
    seconds: float = 20.0,
    cache: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
) -> float:
    """A cost from the start state that no policy can beat."""
    loaded = cbm_gym.load(instance)

    def compute() -> Entry:
        groups = _spread_groups(loaded, seconds * _STATES_PER_SECOND)
        return {"bound": sum(_group_bound(loaded, group) for group in groups)}, {}

    with using_threads(threads):
        key = f"lower bound 0 {loaded.fingerprint} {float(seconds)!r}"
        return float(cached(key, compute, enabled=cache)[0]["bound"])


def _spread_groups(instance: Instance, states: float) -> list[list[int]]:
    assets, nodes = len(instance.assets), len(instance.nodes)
    size = 1
    while size < assets and (
        max(instance.shape[:-1]) ** (size + 1) * nodes * math.ceil(assets / (size + 1)) <= states
    ):
        size += 1
    groups: list[list[int]] = [[] for _ in range(math.ceil(assets / size))]
    distances = instance.graph.distances(np.arange(assets))[:, :assets]
    free = list(range(assets))
    for turn in range(assets):
        group = groups[turn % len(groups)]
        group.append(free.pop(int(np.sqrt(distances[group][:, free]).sum(axis=0).argmax())))
    return groups


def _group_bound(instance: Instance, group: list[int]) -> float:
    problem = build_problem(instance, group)
    problem = problem._replace(cost=problem.cost * (len(group) / len(instance.assets)))
    values, _, error = converge(problem, max(1e-3, safe_tolerance(instance)))
    start = instance.state()
    return max(0.0, float(values[start[group] @ problem.strides, start[-1]]) - error)
