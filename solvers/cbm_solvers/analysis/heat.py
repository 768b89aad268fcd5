"""Where the resource spends its time in the long run."""

from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal

import numpy as np

from cbm_gym import Instance
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.errors import check_choice
from cbm_gym.model.instance import refuse_variants
from cbm_gym.process.actions import IDLE
from cbm_gym.process.states import places_of
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.analysis.decider import Decider
from cbm_solvers.analysis.playing import playable, warm_up_periods
from cbm_solvers.exact.anderson import iteration_bytes
from cbm_solvers.exact.evaluation import Evaluator
from cbm_solvers.exact.needs import BACKUP_WINDOW
from cbm_solvers.exact.occupancy import long_run_occupancy
from cbm_solvers.runtime.memory import available_memory, require_memory
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.scoring.enumeration import tabulate
from cbm_solvers.scoring.policies import Policy, PolicyError
from cbm_solvers.scoring.runs import play

_NEGLIGIBLE = 1e-7  # below this, an exact share cannot be told from what is left of the start


@dataclass(frozen=True, eq=False)
class Whereabouts:
    """The long-run share of periods spent at each node, and spent idling there, by node number.

    A team's shares are the means over its resources. A busy resource does not count as idling.
    `half_width` is the widest 95% interval of any share, and 0 if they are exact.
    """

    instance: Instance
    time: Floats = field(repr=False)
    idle: Floats = field(repr=False)
    half_width: float
    method: Literal["exact", "simulation"]

    @property
    def never_visited(self) -> tuple[str, ...]:
        """The nodes without a share. The resource may pass them before it settles."""
        return tuple(self.instance.nodes[node] for node in np.flatnonzero(self.time == 0))


def whereabouts(
    policy: Any,
    instance: InstanceLike,
    *,
    method: Literal["auto", "exact", "simulation"] = "auto",
    runs: int = 256,
    periods: int = 4000,
    warm_up: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Whereabouts:
    """The long-run shares from the start state, also if the chain is periodic or can be trapped.

    They are exact in the article's model, if the policy can be asked in every state. Otherwise
    `runs` runs are counted for `periods` each, after `warm_up` periods: by default five mean lives
    of the longest-lived asset.
    """
    check_choice("method", method, ("auto", "exact", "simulation"))
    instance = load(instance)
    if method == "exact" or (method == "auto" and not instance.variants):
        refuse_variants(instance, "method: 'exact' is for")
        decider = Decider(policy, instance)
        needed = iteration_bytes(instance.num_states, BACKUP_WINDOW + 4)
        if method == "exact" or (needed < available_memory() and decider.exhaustive):
            require_memory(instance, needed)
            return _exact(decider, progress)
    warm_up = warm_up_periods(instance) if warm_up is None else warm_up
    warm_up = checks.whole_number(warm_up, "warm_up", 0)
    runs, periods = checks.whole_number(runs, "runs", 2), checks.whole_number(periods, "periods", 2)
    counted = range(warm_up, warm_up + periods)
    return _simulated(playable(policy, instance), instance, runs, counted, seed, progress)


def _exact(decider: Decider, progress: bool | None) -> Whereabouts:
    if not decider.is_memoryless:
        raise PolicyError("method: 'exact' needs a policy that depends on the state alone")
    instance = decider.instance
    evaluator = Evaluator(instance)
    table = tabulate(decider.policy, evaluator, progress)
    shares = long_run_occupancy(evaluator.chain(table)).reshape(-1, len(instance.nodes))
    idles = (table == IDLE if table.ndim == 1 else table[:, IDLE]).reshape(shares.shape)
    time, idle = np.array([shares.sum(axis=0), (shares * idles).sum(axis=0)]) / shares.sum()
    time[time < _NEGLIGIBLE] = idle[idle < _NEGLIGIBLE] = 0
    return Whereabouts(instance, time, idle, 0.0, "exact")


def _simulated(
    policy: Policy, instance: Instance, runs: int, counted: range, seed: int, progress: bool | None
) -> Whereabouts:
    from scipy.special import stdtrit

    every_run = np.arange(runs)[:, None]
    counts = np.zeros((2, runs, len(instance.nodes)))
    with progress_bar("following the resource", progress) as report:
        played = islice(play(policy, instance, runs, seed), counted.stop)
        for number, period in enumerate(played):
            if number in counted:
                nodes, busy = places_of(instance, period.states)
                idles = (period.actions.reshape(nodes.shape) == IDLE) & (busy == 0)
                np.add.at(counts[0], (every_run, nodes), 1.0)
                np.add.at(counts[1], (every_run, nodes), 1.0 * idles)
            report(number / counted.stop, "")
    shares = counts / (len(counted) * instance.num_resources)
    half_width = stdtrit(runs - 1, 0.975) * shares.std(axis=1, ddof=1).max() / np.sqrt(runs)
    time, idle = shares.mean(axis=1)
    return Whereabouts(instance, time, idle, float(half_width), "simulation")
