"""What a period adds to the breakdown of a cost."""

from enum import IntEnum

from cbm_gym.process import period
from cbm_gym.process.actions import REPAIR, TRAVEL
from cbm_gym.process.period import NO_ASSET, Process
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, only_if


class Sum(IntEnum):
    """The columns of a tally."""

    REPAIR_COST = 0
    DOWNTIME_COST = 1
    TRAVEL_COST = 2
    ASSETS_DOWN = 3
    REPAIRS = 4
    PREVENTIVE_REPAIRS = 5
    MOVES = 6
    PERIODS_OF_REPAIR = 7


@kernel(inline=True)
def tally(process: Process, state: Integers, actions: Integers, weight: float, sums: Floats) -> int:
    """sums += weight · (each `Sum` of a period of settled actions).

    Returns how many assets are failed.
    """
    failed, stopped, downtime = 0, 0, period.failure_cost(process, state)
    for i in range(len(process.failed)):
        failed += state[i] == process.failed[i]
    for resource, action in enumerate(actions):
        asset = period.repaired_asset(process, state, action, resource)
        preventive = asset != NO_ASSET and state[asset] < process.failed[asset]
        repair, outage, travel = period.action_costs(process, state, action, resource)
        stopped, downtime = stopped + preventive, downtime + outage
        sums[Sum.REPAIR_COST.value] += weight * repair
        sums[Sum.TRAVEL_COST.value] += weight * travel
        sums[Sum.REPAIRS.value] += only_if(action == REPAIR, weight)
        sums[Sum.PREVENTIVE_REPAIRS.value] += only_if(preventive and action == REPAIR, weight)
        sums[Sum.MOVES.value] += only_if(action >= TRAVEL, weight)
        sums[Sum.PERIODS_OF_REPAIR.value] += only_if(asset != NO_ASSET, weight)
    sums[Sum.DOWNTIME_COST.value] += weight * downtime
    sums[Sum.ASSETS_DOWN.value] += weight * (failed + stopped)
    return failed


@kernel()
def tally_all(
    process: Process, states: Integers, actions: Integers, weights: Floats, sums: Floats
) -> None:
    """sums += Σ_row weights[row] · (each `Sum` of that state, with its actions [states, k])."""
    for row in range(len(states)):
        period.settle(process, states[row], actions[row])
        tally(process, states[row], actions[row], weights[row], sums)
