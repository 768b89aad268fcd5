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
from cbm_gym.process.period import NO_ASSET, Process, busy_for, node_in
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel
from cbm_solvers.heuristics.rule import Rule, Situation, decide_at, is_due, new_situation, pulls

_NOBODY = -1


class Jobs(NamedTuple):
    """Scratch space, and the result."""

    actions: Integers  # [resources]
    job: Integers  # [resources]
    taker: Integers  # [assets], whose job it is
    nearest: Integers  # [assets]
    load: Floats  # [resources], the wear that pulls on each
    share: Situation  # as one resource feels it
    near: Floats  # by distance


def new_jobs(process: Process, rule: Rule) -> Jobs | None:
    """For one thread. A lone resource needs none."""
    if process.resources == 1:
        return None
    near = np.zeros(rule.distances.max() + 1)
    near[rule.distances] = rule.near[:, : len(process.failed)]
    actions, job = np.zeros((2, process.resources), np.int64)
    taker, nearest = np.zeros((2, len(process.failed)), np.int64)
    return Jobs(
        actions, job, taker, nearest, np.zeros(len(job)), new_situation(process, rule), near
    )


@kernel(inline=True)
def decide_together(process: Process, rule: Rule, situation: Situation, jobs: Jobs) -> None:
    """Set `jobs.actions`, which need no settling."""
    state, share, assets = situation.state, jobs.share, len(process.failed)
    for i in range(assets):
        share.state[i] = state[i]
    if len(rule.district):
        for i in range(assets):
            jobs.taker[i] = jobs.nearest[i] = rule.district[i]
    else:
        _share_out(process, rule, situation, jobs)
    for resource in range(process.resources):
        jobs.actions[resource], node = IDLE, node_in(process, state, resource)
        if not busy_for(process, state, resource):
            _feel(situation, jobs, resource)
            its_own = node < assets and jobs.taker[node] == resource
            jobs.actions[resource] = decide_at(process, rule, share, node, its_own, 0)[0]


@kernel(inline=True)
def _feel(situation: Situation, jobs: Jobs, resource: int) -> None:
    for i in range(len(jobs.taker)):
        jobs.share.urgency[i] = situation.urgency[i] * (jobs.taker[i] == resource)
        jobs.share.wear[i] = situation.wear[i] * (jobs.nearest[i] == resource)


@kernel(inline=True)
def _delay(process: Process, rule: Rule, state: Integers, resource: int, asset: int) -> int:
    return rule.distances[node_in(process, state, resource), asset] + busy_for(
        process, state, resource
    )


@kernel(inline=True)
def _share_out(process: Process, rule: Rule, situation: Situation, jobs: Jobs) -> None:
    state, assets = situation.state, len(process.failed)
    for resource in range(process.resources):
        jobs.load[resource] = 0
    for i in range(assets):
        first, least = 0, _delay(process, rule, state, 0, i)
        for resource in range(1, process.resources):
            delay = _delay(process, rule, state, resource, i)
            if (delay, jobs.load[resource]) < (least, jobs.load[first]):
                first, least = resource, delay
        jobs.taker[i], jobs.nearest[i] = _NOBODY, first
        jobs.load[first] += situation.wear[i]
    for resource in range(process.resources):
        jobs.job[resource], node = NO_ASSET, node_in(process, state, resource)
        if node < assets and jobs.taker[node] == _NOBODY and _can_start(process, state, node):
            _feel(situation, jobs, resource)
            if is_due(rule, jobs.share, node, pulls(rule, jobs.share, node)[1]):
                jobs.job[resource], jobs.taker[node] = node, resource
    for _ in range(process.resources):
        if not _give_out_one(process, rule, situation, jobs):
            break
    for i in range(assets):
        if jobs.taker[i] == _NOBODY and _can_start(process, state, i):
            jobs.taker[i] = jobs.nearest[i]


@kernel(inline=True)
def _can_start(process: Process, state: Integers, asset: int) -> bool:
    """Whether no repair of the asset is under way."""
    busy = False
    for resource in range(process.resources * process.timed):
        busy |= (
            node_in(process, state, resource) == asset and busy_for(process, state, resource) > 0
        )
    return not busy


@kernel(inline=True)
def _give_out_one(process: Process, rule: Rule, situation: Situation, jobs: Jobs) -> bool:
    strongest, taker, job = 0.0, _NOBODY, NO_ASSET
    for i in range(len(process.failed)):
        if (
            situation.urgency[i] > 0
            and jobs.taker[i] == _NOBODY
            and _can_start(process, situation.state, i)
        ):
            for resource in range(process.resources):
                delay = min(_delay(process, rule, situation.state, resource, i), len(jobs.near) - 1)
                pull = situation.urgency[i] * jobs.near[delay]
                if pull > strongest and jobs.job[resource] == NO_ASSET:
                    strongest, taker, job = pull, resource, i
    if job != NO_ASSET:
        jobs.job[taker], jobs.taker[job] = job, taker
    return job != NO_ASSET
