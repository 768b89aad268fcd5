"""Sweeps and backups over counted states, on the shapes that their kernels tell apart."""

import numpy as np
import pytest

import naive
from cbm_gym import Asset, Instance, generators
from cbm_solvers import solve
from cbm_solvers.exact.counting.backup import CountedBellman
from cbm_solvers.exact.counting.method import CountedAnswers
from cbm_solvers.exact.counting.twins import find_twins
from cbm_solvers.exact.solution import state_answers
from cbm_solvers.runtime.storage import Entry

WEAR = [[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]]
CIRCLE = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
SWAP = [[0, 1], [1, 0]]
TWO_KINDS = [Asset(n, SWAP, [1, 2], 3) for n in "ab"] + [Asset(n, WEAR, [1, 2, 6], 9) for n in "cd"]
SHAPES = {
    "one node": Instance(assets=TWO_KINDS[-1:], edges=[], travel=1, discount=0.9),
    "periodic clique": generators.complete(3, deterioration=CIRCLE, discount=0.9),
    "two classes at a hub": Instance(
        assets=TWO_KINDS, edges=[("hub", n) for n in "abcd"], travel=0, discount=0.9
    ),
    "no twins": generators.path(3, deterioration=WEAR, discount=0.9),
    "no costs": generators.star(2, deterioration=WEAR, repair=0, downtime=0, travel=0),
    "no future": generators.sites([1, 2], deterioration=WEAR, discount=0),
}


@pytest.mark.parametrize("name", SHAPES)
def test_every_q_value_is_within_the_bound(name):
    instance = SHAPES[name]
    solution = solve(instance, method="counting", cache=False)
    states = np.indices(instance.shape).reshape(len(instance.shape), -1).T
    expected, slack = naive.optimal_q_values(instance), solution.error_bound + 1e-8
    np.testing.assert_allclose(solution.q_table(states), expected, rtol=0, atol=slack)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_class_of_several_runs_is_backed_up_as_its_q_values_say(threads):
    """The larger class has 496 ranks. Q-values are looked up without the kernels of a backup."""
    instance = generators.sites([8, 30], deterioration=WEAR, discount=0.5)
    solution = solve(instance, method="counting", cache=False, threads=threads)
    rng = np.random.default_rng(0)
    states = np.array(
        [
            [*rng.choice(3, 38, p=rng.dirichlet([1] * 3)), rng.integers(len(instance.nodes))]
            for _ in range(2000)
        ]
    )
    bellman = CountedBellman(twins := find_twins(instance))
    bellman.back_up(values := rng.random(twins.num_states) * 100, gain=0.0)
    fields = state_answers(solution).entry.fields | {"shift": 0}
    lookup = CountedAnswers(twins, Entry(fields, {"lookahead": bellman.ahead}))
    np.testing.assert_allclose(values[lookup.indices(states)], lookup.values(states))
