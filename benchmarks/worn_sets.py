"""The bound by worn sets on lillgrund-quiet: its time and memory, beside a backup of grid10.

    python benchmarks/worn_sets.py

It needs Linux, 3 GB and a quiet machine.
"""

import resource
import time
import timeit

import numpy as np
import psutil

import cbm_gym
from cbm_gym.process.tables import build_problem
from cbm_solvers.bounds.bounding import DEFAULT_SECONDS, find_bound
from cbm_solvers.bounds.worn.backup import WornBackup
from cbm_solvers.bounds.worn.search import all_charges
from cbm_solvers.exact.criterion import criterion_of
from cbm_solvers.exact.enumeration.backup import TableBellman
from cbm_solvers.exact.fixed_point import unwatched


def seconds_per_state(back_up, states):
    return np.median(timeit.repeat(back_up, number=1, repeat=4)[1:]) / states


if __name__ == "__main__":
    instance = cbm_gym.load("lillgrund-quiet")
    find_bound(instance, 1, None, 1, cache=False, progress=False)  # compiles
    started = time.perf_counter()
    found = find_bound(instance, DEFAULT_SECONDS, None, None, cache=False, progress=False)
    share = (time.perf_counter() - started) / DEFAULT_SECONDS
    print(f"default: {found['lower_bound']:.2f} by {found['method']}, in {share:.0%} of the budget")

    before = psutil.Process().memory_info().rss
    backup = WornBackup(instance, 4, all_charges(instance, unwatched))
    ours = seconds_per_state(backup.back_up, states := len(backup.values))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    print(f"K = 4: {states:,} states, {peak / states:.1f} bytes each")

    grid = cbm_gym.load("grid10")
    bellman = TableBellman(build_problem(grid), criterion_of(grid))
    values = np.zeros(grid.num_states)
    exact = seconds_per_state(lambda: bellman.back_up(values, 0.0), grid.num_states)
    print(f"a backup takes {ours / exact:.2f} times as long per state as one of grid10")
