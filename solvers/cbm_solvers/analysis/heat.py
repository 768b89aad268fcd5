"""Where the resource spends its time in the long run."""

from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.instances.catalog import InstanceLike
from cbm_gym.process.period import IDLE
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.analysis.playing import check_counts, warm_up_periods
from cbm_solvers.analysis.subject import Subject
from cbm_solvers.exact.anderson import iteration_bytes
from cbm_solvers.exact.needs import BACKUP_WINDOW
from cbm_solvers.exact.occupancy import long_run_occupancy
from cbm_solvers.exact.problem import build_problem
from cbm_solvers.runtime.memory import available_memory, require_memory
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.scoring.enumeration import start_index, tabulate
from cbm_solvers.scoring.policies import PolicyError
from cbm_solvers.scoring.runs import play

_NEGLIGIBLE = 1e-7  # below this, an exact share cannot be told from what is left of the start


@dataclass(frozen=True, eq=False)
class Whereabouts:
    """The long-run share of periods spent at each node, and spent idling there, by node number.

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

    They are exact if the policy can be asked in every state. Otherwise `runs` runs are counted for
    `periods` each, after `warm_up` periods: by default five mean lives of the longest-lived asset.
    """
    if method not in ("auto", "exact", "simulation"):
        raise InputError(f"method: must be auto, exact or simulation, not {method!r}")
    subject = Subject(policy, instance)
    needed = iteration_bytes(subject.instance.num_states, BACKUP_WINDOW + 4)
    if method == "exact" or (
        method == "auto" and needed < available_memory() and subject.exhaustive
    ):
        require_memory(subject.instance, needed)
        return _exact(subject, progress)
    warm_up = warm_up_periods(subject.instance) if warm_up is None else warm_up
    check_counts(0, warm_up=warm_up, seed=seed)
    check_counts(2, runs=runs, periods=periods)
    return _simulated(subject, runs, range(warm_up, warm_up + periods), seed, progress)


def _exact(subject: Subject, progress: bool | None) -> Whereabouts:
    if not subject.is_memoryless:
        raise PolicyError("method: 'exact' needs a policy that depends on the state alone")
    instance = subject.instance
    table = tabulate(subject.policy, instance, progress)
    shares = long_run_occupancy(build_problem(instance), table, start_index(instance))
    idles = table == IDLE if table.ndim == 2 else table[:, :, IDLE]
    time, idle = np.array([shares.sum(axis=0), (shares * idles).sum(axis=0)]) / shares.sum()
    time[time < _NEGLIGIBLE] = idle[idle < _NEGLIGIBLE] = 0
    return Whereabouts(instance, time, idle, 0.0, "exact")


def _simulated(
    subject: Subject, runs: int, counted: range, seed: int, progress: bool | None
) -> Whereabouts:
    from scipy.special import stdtrit

    instance, every_run = subject.instance, np.arange(runs)
    counts = np.zeros((2, runs, len(instance.nodes)))
    with progress_bar("following the resource", progress) as report:
        played = islice(play(subject.policy, instance, runs, seed), counted.stop)
        for period, (states, _, actions, _) in enumerate(played):
            if period in counted:
                counts[0, every_run, states[:, -1]] += 1
                counts[1, every_run, states[:, -1]] += actions == IDLE
            report(period / counted.stop, "")
    shares = counts / len(counted)
    half_width = stdtrit(runs - 1, 0.975) * shares.std(axis=1, ddof=1).max() / np.sqrt(runs)
    time, idle = shares.mean(axis=1)
    return Whereabouts(instance, time, idle, float(half_width), "simulation")
