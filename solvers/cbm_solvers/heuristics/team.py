"""A rule for several resources: share the assets out, and let each follow the rule on its share.

1. Each asset's wear pulls on the resource that can be there first, or of several on the one with
   the least wear so far. So idle ones spread out.
2. A resource that stands on a due asset takes that as its *job*.
3. Other jobs are given out greedily, the strongest pull first, one to each resource. A busy one
   counts as further away by its remaining periods, so a job next to it can wait for it.
4. What is left goes to the resource of step 1.

An asset's urgency thus pulls on one resource only, and no two head for the same job. With
districts, each feels its own district, and nothing else.
"""

from typing import NamedTuple

import numpy as np

from cbm_gym.process.actions import IDLE
from cbm_gym.process.period import NO_ASSET, busy_for, node_in
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel
from cbm_solvers.heuristics.rule import Situation, decide_at, is_due, pulls
from cbm_solvers.runtime import simd

_NOBODY, _UNDER_REPAIR = -1, -2


class Jobs(NamedTuple):
    """Scratch space."""

    actions: Integers  # [resources]
    job: Integers  # [resources]
    taker: Integers  # [assets], whose job it is
    nearest: Integers  # [assets]
    load: Floats  # [resources], the wear that pulls on each
    felt: Floats  # [2, width], the urgency and the wear of one resource's share
    near: Floats  # by distance


def new_jobs(situation: Situation) -> Jobs | None:
    """For one thread. A lone resource needs none."""
    process, rule, assets = situation.process, situation.rule, len(situation.process.failed)
    if process.resources == 1:
        return None
    near, felt = np.zeros(rule.distances.max() + 1), simd.aligned_zeros(2, len(situation.wear))
    near[rule.distances] = rule.near[:, :assets]
    actions, job = np.zeros((2, process.resources), np.int64)
    taker, nearest = np.zeros((2, assets), np.int64)
    return Jobs(actions, job, taker, nearest, np.zeros(process.resources), felt, near)


@kernel(inline=True)
def decide_together(situation: Situation, jobs: Jobs, actions: Integers) -> None:
    """actions[r] = the rule's action on resource r's share. They need no settling."""
    process, rule, state, _, _ = situation
    if len(rule.district):
        for i in range(len(jobs.taker)):
            jobs.taker[i] = jobs.nearest[i] = rule.district[i]
    else:
        _share_out(situation, jobs)
    for resource in range(process.resources):
        actions[resource], node = IDLE, node_in(process, state, resource)
        if not busy_for(process, state, resource):
            may_repair = node < len(jobs.taker) and jobs.taker[node] == resource
            actions[resource] = decide_at(_share(situation, jobs, resource), node, may_repair, 0)[0]


@kernel(inline=True)
def _share(situation: Situation, jobs: Jobs, resource: int) -> Situation:
    """The urgency of the assets that the resource takes, and the wear of those nearest to it."""
    urgency, wear = jobs.felt[0], jobs.felt[1]
    for i in range(len(jobs.taker)):
        urgency[i] = situation.urgency[i] if jobs.taker[i] == resource else 0.0
        wear[i] = situation.wear[i] if jobs.nearest[i] == resource else 0.0
    return Situation(situation.process, situation.rule, situation.state, urgency, wear)


@kernel(inline=True)
def _delay(situation: Situation, resource: int, asset: int) -> int:
    """distance(the resource's node, asset) + its busy periods."""
    process, rule, state, _, _ = situation
    node = node_in(process, state, resource)
    return rule.distances[node, asset] + busy_for(process, state, resource)


@kernel(inline=True)
def _share_out(situation: Situation, jobs: Jobs) -> None:
    """Steps 1 to 4, which set `nearest` and `taker`."""
    process, state, assets = situation.process, situation.state, len(jobs.taker)
    for resource in range(process.resources):
        jobs.load[resource], jobs.job[resource] = 0, NO_ASSET
    for i in range(assets):
        first, least = 0, _delay(situation, 0, i)
        for resource in range(1, process.resources):
            delay = _delay(situation, resource, i)
            if (delay, jobs.load[resource]) < (least, jobs.load[first]):
                first, least = resource, delay
        jobs.taker[i], jobs.nearest[i] = _NOBODY, first
        jobs.load[first] += situation.wear[i]
    for resource in range(process.resources):
        node = node_in(process, state, resource)
        if node < assets and busy_for(process, state, resource):
            jobs.taker[node] = _UNDER_REPAIR
    for resource in range(process.resources):
        node = node_in(process, state, resource)
        if node < assets and jobs.taker[node] == _NOBODY:
            share = _share(situation, jobs, resource)
            if is_due(share, node, pulls(share, node)[1]):
                jobs.job[resource], jobs.taker[node] = node, resource
    for _ in range(process.resources):
        taker, job = _strongest_pull(situation, jobs)
        if job == NO_ASSET:
            break
        jobs.job[taker], jobs.taker[job] = job, taker
    for i in range(assets):
        if jobs.taker[i] == _NOBODY:
            jobs.taker[i] = jobs.nearest[i]


@kernel(inline=True)
def _strongest_pull(situation: Situation, jobs: Jobs) -> tuple[int, int]:
    """argmax urgency_i·near(delay(r, i)), over resources r without a job and assets i untaken."""
    strongest, taker, job = 0.0, _NOBODY, NO_ASSET
    for i in range(len(jobs.taker)):
        if situation.urgency[i] > 0 and jobs.taker[i] == _NOBODY:
            for resource in range(len(jobs.job)):
                delay = min(_delay(situation, resource, i), len(jobs.near) - 1)
                pull = situation.urgency[i] * jobs.near[delay]
                if pull > strongest and jobs.job[resource] == NO_ASSET:
                    strongest, taker, job = pull, resource, i
    return taker, job
