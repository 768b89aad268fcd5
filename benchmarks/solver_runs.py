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
_STORM_PRECISION = "1/100000000"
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
        return [[rows[pair] for pair in of_state] for of_state in pairs]

    model = mdpsolver.model()
    model.mdp(
        discount=discount,
        rewards=[of_state.tolist() for of_state in np.split(rewards, cuts)],
        tranMatProbs=nested(matrix.data),
        tranMatColumns=nested(matrix.indices),
    )

    def run():
        model.solve(algorithm="mpi", tolerance=2 * TOLERANCE, parIterLim=20)  # 100 is slower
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
        max_iter=10,  # enough for the optimum; it would then go on among tied actions
    )

    def run():
        model.run()
        return -np.array(model.V), None

    return run


def _storm(instance, option):
    import stormpy
    from stormpy import datastructures, models

    rewards, matrix, discount, states, _ = sparse_mdp(instance)
    builder = datastructures.SparseMatrixBuilder(
        force_dimensions=False, has_custom_row_grouping=True
    )
    matrix.sort_indices()
    for pair, is_first in enumerate(np.diff(states, prepend=-1)):
        if is_first:
            builder.new_row_group(pair)
        row = slice(*matrix.indptr[pair : pair + 2])
        for column, chance in zip(
            matrix.indices[row].tolist(), matrix.data[row].tolist(), strict=True
        ):
            builder.add_next_value(pair, column, chance)
    labels = models.StateLabeling(instance.num_states)
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    costs = models.SparseRewardModel(optional_state_action_reward_vector=(-rewards).tolist())
    model = models.SparseMdp(models.SparseModelComponents(builder.build(), labels, {"": costs}))
    (question,) = stormpy.parse_properties(f"Rmin=? [Cdiscount={discount}]")
    settings = stormpy.Environment()
    solver = settings.solver().min_max()
    solver.precision = stormpy.Rational(_STORM_PRECISION)
    return lambda: (
        np.array(stormpy.model_checking(model, question, environment=settings).get_value_vector()),
        None,
    )


def _mdpax(instance, option):
    """It stores no matrix. An event says which assets get one condition worse, as on the grids."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from mdpax.core.problem import Problem
    from mdpax.solvers.value_iteration import ValueIteration

    from cbm_gym import jax_env

    env, assets, jnp = jax_env.make(instance), len(instance.assets), jax.numpy
    params, (_, first) = env.default_params, env.reset(jax.random.key(0))
    stays = params.deterioration.diagonal(axis1=1, axis2=2)

    def every(shape):
        return jnp.indices(shape).reshape(len(shape), -1).T

    class Maintenance(Problem):
        name = "maintenance"

        def _construct_state_space(self):
            return every(instance.shape)

        def _construct_action_space(self):
            return every([instance.num_actions])

        def _construct_random_event_space(self):
            return every([2] * assets)

        def state_to_index(self, state):
            return jnp.ravel_multi_index(tuple(state), instance.shape, mode="clip")

        def random_event_probability(self, state, action, event):
            stay = stays[jnp.arange(assets), state[:-1]]
            return jnp.where(event, 1 - stay, stay).prod()

        def transition(self, state, action, event):
            current = first.replace(conditions=state[:-1], nodes=state[-1:])
            following, _, reward, _, _ = env.step_with_draws(
                0.999999 * event, current, action[0], params
            )
            return following, reward

    discount = instance.discount
    solver = ValueIteration(Maintenance(), gamma=discount, epsilon=2 * TOLERANCE, verbose=0)
    solver.solve(1)  # compiles

    def run():
        before, after = (np.array(solver.solve(most).values) for most in (10**4, 1))
        change = after - before  # it stops on the span, so MacQueen's midpoint is added here
        return -(after + discount / (1 - discount) * (change.min() + change.max()) / 2), None

    return run


SOLVERS = {
    "cbm-gym": _ours,
    "QuantEcon": _quantecon,
    "mdpsolver": _mdpsolver,
    "pymdptoolbox": _pymdptoolbox,
    "Storm": _storm,
    "mdpax": _mdpax,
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
