"""The one compiled rule of which `reactive`, `threshold`, `index` and the others are settings.

The resource stays, or moves to a neighbour, wherever this is largest, with a bonus for staying:

    appeal(b) = max_i urgency_i·near(b, i) + Σ_i wear_i·far(b, i) + home(b).

The asset that it stands on is *due* if the advantage of repairing it exceeds `busy` times the
summed wear of the others. A due asset is repaired, unless the resource would stay anyway and the
others' summed urgency is below the asset's `slack`: then it keeps watch. On a tour, only the next
stop has any appeal. A team shares the assets out first; see `team.py`.
"""

from typing import NamedTuple

import numpy as np

from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.period import Process, busy_for, node_in
from cbm_gym.runtime.arrays import Distances, Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.runtime import simd


class Rule(NamedTuple):
    """Tables by asset are padded with zeros to `width`, a whole number of vectors."""

    advantage: Floats  # [assets, most conditions]
    slack: Floats  # [assets, most conditions]
    urgency: Floats  # [assets, most conditions]
    wear: Floats  # [assets, most conditions]
    near: Floats  # [nodes, width], falling with the distance
    far: Floats  # [nodes, width]
    home: Floats  # [nodes]
    busy: float = 0.0
    patience: float = 1.0  # staying multiplies the appeal by this
    toll: float = 0.0  # and moving lowers it by this
    tour: Integers = np.empty(0, np.int64)  # assets in the order of visits, if there is a tour
    distances: Distances = np.empty((0, 0), np.int32)  # [nodes, assets], for a team
    district: Integers = np.empty(0, np.int64)  # [assets], the resource that serves each, if fixed


class Situation(NamedTuple):
    """A rule in a state, with what it reads off the conditions. Each thread has its own."""

    process: Process
    rule: Rule
    state: Integers
    urgency: Floats  # [width]
    wear: Floats  # [width]


def new_situation(process: Process, rule: Rule) -> Situation:
    """Its state is still to be set."""
    timers = process.resources if process.timed else 0
    state = np.zeros(len(process.failed) + process.resources + timers, np.int64)
    return Situation(process, rule, state, *simd.aligned_zeros(2, rule.near.shape[1]))


@kernel(inline=True)
def note(situation: Situation, asset: int) -> None:
    """urgency_i = urgency(i, x_i) and wear_i = wear(i, x_i), once x_i has changed."""
    rule, i, x = situation.rule, unsigned(asset), unsigned(situation.state[unsigned(asset)])
    situation.urgency[i], situation.wear[i] = rule.urgency[i, x], rule.wear[i, x]


@kernel(inline=True)
def set_state(situation: Situation, state: Integers) -> None:
    """Change the whole state."""
    for i in range(len(state)):
        situation.state[i] = state[i]
    for asset in range(len(situation.process.failed)):
        note(situation, asset)


@kernel(inline=True)
def pulls(situation: Situation, node: int) -> tuple[float, float]:
    """max_i urgency_i·near(node, i), and Σ_i wear_i·far(node, i)."""
    rule, width = situation.rule, len(situation.wear)
    strongest, summed = simd.full(0.0), simd.full(0.0)
    for i in range(0, width, simd.LANES):
        pull = simd.load(situation.urgency, i) * simd.load(rule.near, node * width + i)
        strongest = simd.maximum(pull, strongest)
        summed = summed + simd.load(situation.wear, i) * simd.load(rule.far, node * width + i)
    return simd.largest(strongest), simd.total(summed)


@kernel(inline=True)
def _can_keep_watch(situation: Situation, asset: int) -> bool:
    """Σ_{j≠i} urgency_j < slack(i, x_i)."""
    slack, urgency = situation.rule.slack[asset, situation.state[asset]], simd.full(0.0)
    for i in range(0, len(situation.urgency), simd.LANES):
        urgency = urgency + simd.load(situation.urgency, i)
    return slack > 0 and simd.total(urgency) - situation.urgency[asset] < slack


@kernel(inline=True)
def is_due(situation: Situation, asset: int, summed: float) -> bool:
    """advantage(i, x_i) > busy·Σ_{j≠i} wear_j·far(i, j), given that sum over all j."""
    others = summed - situation.wear[asset] * situation.rule.far[asset, asset]
    return situation.rule.advantage[asset, situation.state[asset]] > situation.rule.busy * others


@kernel(inline=True)
def decide(situation: Situation, stop: int) -> tuple[int, int]:
    """A lone resource's action, and the tour's next stop, given the one that was."""
    if busy_for(situation.process, situation.state):
        return IDLE, stop
    node = node_in(situation.process, situation.state)
    return decide_at(situation, node, node < len(situation.process.failed), stop)


@kernel(inline=True)
def decide_at(situation: Situation, node: int, may_repair: bool, stop: int) -> tuple[int, int]:
    """argmax_b appeal(b) over a free resource's node and its neighbours, unless it repairs."""
    process, rule = situation.process, situation.rule
    strongest, summed = pulls(situation, node)
    due = may_repair and is_due(situation, node, summed)
    if due and not _can_keep_watch(situation, node):
        return REPAIR, stop
    touring = len(rule.tour) > 0
    best, action = rule.patience * (strongest + summed) + rule.home[node] + rule.toll, IDLE
    if touring:
        stop = (stop + 1) % len(rule.tour) if rule.tour[stop] == node else stop
        best = rule.near[node, rule.tour[stop]]
    first = process.first[node]
    for link in range(first, process.first[node + 1]):
        other = process.neighbours[unsigned(link)]
        if touring:
            appeal = rule.near[other, rule.tour[stop]]
        else:
            strongest, summed = pulls(situation, other)
            appeal = strongest + summed + rule.home[unsigned(other)]
        action = TRAVEL + link - first if appeal > best else action
        best = max(best, appeal)
    return REPAIR if due and action != IDLE else action, stop
