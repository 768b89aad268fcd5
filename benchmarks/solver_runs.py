"""Time one solver on one instance in a process of its own, for `performance.py`.

Each solver is first run on a tiny instance, so that compiling is not counted. The peers get the
sparse matrices ready-made; building them counts towards their memory but not their time.
"""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import psutil

import cbm_gym
import cbm_solvers
from cbm_gym.planning import sparse_mdp

TOLERANCE = 1e-6
_MOST_VALUES_RETURNED = 10**6


class Run(NamedTuple):
    seconds: float
    memory: int  # bytes at the peak, beyond the warmed-up interpreter's
    cost: float
    values: np.ndarray | None
    error_bound: float | None


def _ours(instance, option):
    def run():
        solution = cbm_solvers.solve(instance, TOLERANCE, cache=False, threads=option)
        return solution.values.ravel(), solution.error_bound

    return run


def _quantecon(instance, option):
    from quantecon.markov import DiscreteDP

    model, (method, k) = DiscreteDP(*sparse_mdp(instance)), option
    return lambda: (-model.solve(method, epsilon=2 * TOLERANCE, max_iter=10**4, k=k).v, None)


def _mdpsolver(instance, option):
    import mdpsolver

    rewards, matrix, discount, states, _ = sparse_mdp(instance)
    cuts = np.flatnonzero(np.diff(states)) + 1
    pairs = np.split(np.arange(len(states)), cuts)

    def nested(entries):
        rows = [row.tolist() for row in np.split(entries, matrix.indptr[1:-1])]
        return [[rows[pair] for pair in own] for own in pairs]

    model = mdpsolver.model()
    model.mdp(
        discount=discount,
        rewards=[own.tolist() for own in np.split(rewards, cuts)],
        tranMatProbs=nested(matrix.data),
        tranMatColumns=nested(matrix.indices),
    )

    def run():
        model.solve(algorithm="mpi", tolerance=2 * TOLERANCE)
        return -np.array(model.getValueVector()), None

    return run


def _pymdptoolbox(instance, option):
    from mdptoolbox.mdp import PolicyIteration

    rewards, matrix, discount, states, actions = sparse_mdp(instance)
    pairs = np.repeat(np.flatnonzero(actions == 0)[:, None], instance.num_actions, axis=1)
    pairs[states, actions] = np.arange(len(states))  # the other actions idle
    model = PolicyIteration(
        np.array([matrix[column].toarray() for column in pairs.T]),
        rewards[pairs],
        discount,
        max_iter=25,
    )

    def run():
        model.run()
        return -np.array(model.V), None

    return run


SOLVERS = {
    "cbm-gym": _ours,
    "QuantEcon": _quantecon,
    "mdpsolver": _mdpsolver,
    "pymdptoolbox": _pymdptoolbox,
}


def _measure(solver, instance, option, repeats):
    warnings.simplefilter("ignore")
    banana = cbm_gym.load("banana")
    SOLVERS[solver](banana.replace(assets=banana.assets[:2]), option)()
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # forget the peak so far
    before, seconds = psutil.Process().memory_info().rss, np.inf
    for _ in range(repeats):
        values = None
        run = SOLVERS[solver](instance, option)
        started = time.perf_counter()
        values, bound = run()
        seconds = min(seconds, time.perf_counter() - started)
    with open("/proc/self/status") as file:
        peak = next(1024 * int(line.split()[1]) for line in file if line.startswith("VmHWM"))
    cost = float(values.reshape(instance.shape)[tuple(instance.state())])
    kept = values if len(values) <= _MOST_VALUES_RETURNED else None
    return Run(seconds, peak - before, cost, kept, bound)


def measure(solver, instance, option=None, repeats=1):
    """The fastest of `repeats` runs."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, solver, instance, option, repeats).result()
