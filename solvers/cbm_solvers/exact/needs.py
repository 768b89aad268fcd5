"""How much memory the exact solver needs, and what it can afford."""

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.actions import action_type
from cbm_gym.process.tables import Problem, build_problem
from cbm_solvers.exact.anderson import iteration_bytes
from cbm_solvers.exact.backup import slab_count
from cbm_solvers.exact.schedule import can_sweep, plan_sweep, ring_entries
from cbm_solvers.runtime.memory import available_memory
from cbm_solvers.runtime.threads import thread_count

SWEEP_WINDOW = 6
BACKUP_WINDOW = 6
_LONG_WINDOW = 16
_MOST_STATES_UNASKED = 120_000_000
BEYOND_ANY_MACHINE = 2**44  # states


def memory_needed(instance: Instance) -> int:
    """The bytes that `solve` cannot do without. Accelerated backups take more, if it is free."""
    states = instance.num_states
    actions = states * np.dtype(action_type(instance.num_actions)).itemsize
    if states > BEYOND_ANY_MACHINE:
        return 16 * states + actions
    problem = build_problem(instance)
    repairs = int(problem.first_repair[-1])
    proof = 8 * (states + states // slab_count(problem)) + 16 * repairs
    if not can_sweep(problem):
        return proof + actions
    sweeps = 8 * ring_entries(problem, plan_sweep(problem), thread_count()) + 8 * repairs
    history = iteration_bytes(repairs, SWEEP_WINDOW) + 8 * repairs
    return max(proof, sweeps + max(history, 8 * states)) + actions


def is_enumerable(instance: Instance) -> bool:
    """Whether to solve the instance exactly when the user has not said so."""
    # Scoring holds the solution and its Q-values while it evaluates a policy.
    small = instance.num_states <= _MOST_STATES_UNASKED
    return small and 2 * memory_needed(instance) <= available_memory()


def evaluation_window(problem: Problem) -> int:
    """A fixed policy's equations are linear, so old sweeps stay useful: keep more, if they fit."""
    needed = iteration_bytes(int(problem.first_repair[-1]), _LONG_WINDOW)
    return _LONG_WINDOW if needed < 2**26 or needed < available_memory() / 3 else SWEEP_WINDOW


def backups_can_be_accelerated(states: int) -> bool:
    """Whether a history of whole tables fits with room to spare. Without one, backups are plain."""
    needed = iteration_bytes(states, BACKUP_WINDOW) + 24 * states
    return needed < 2**26 or needed < 0.7 * available_memory()
