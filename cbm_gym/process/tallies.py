"""What a period adds to the breakdown of a cost."""

from enum import IntEnum

from cbm_gym.process.actions import TRAVEL
from cbm_gym.process.period import NO_ASSET, Process, action_costs, failure_cost, repaired_asset
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel


class Sum(IntEnum):
    """The columns of a tally."""

    REPAIR_COST = 0
    DOWNTIME_COST = 1
    TRAVEL_COST = 2
    ASSETS_DOWN = 3
    REPAIRS = 4
    PREVENTIVE_REPAIRS = 5
    MOVES = 6


@kernel(inline=True)
def tally(process: Process, state: Integers, action: int, weight: float, sums: Floats) -> int:
    """Add an allowed action's period to the `sums`. Returns how many assets are failed."""
    failed, asset = 0, repaired_asset(process, state, action)
    for i in range(len(process.failed)):
        failed += state[i] == process.failed[i]
    preventive = asset != NO_ASSET and state[asset] < process.failed[asset]
    repair, downtime, travel = action_costs(process, state, action)
    sums[Sum.REPAIR_COST.value] += weight * repair
    sums[Sum.DOWNTIME_COST.value] += weight * (downtime + failure_cost(process, state))
    sums[Sum.TRAVEL_COST.value] += weight * travel
    sums[Sum.ASSETS_DOWN.value] += weight * (failed + preventive)
    sums[Sum.REPAIRS.value] += weight * (asset != NO_ASSET)
    sums[Sum.PREVENTIVE_REPAIRS.value] += weight * preventive
    sums[Sum.MOVES.value] += weight * (action >= TRAVEL)
    return failed


@kernel()
def tally_all(process: Process, states: Integers, weights: Floats, sums: Floats) -> None:
    """Add each state and action, with its weight in `weights` [states, actions]."""
    for row in range(len(states)):
        for action in range(weights.shape[1]):
            if weights[row, action]:
                tally(process, states[row], action, weights[row, action], sums)
