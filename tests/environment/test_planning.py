import numpy as np
import pytest

import naive
from cbm_gym import InputError
from cbm_gym.planning import sparse_mdp, transitions


@pytest.mark.parametrize("seed", range(12))
def test_the_export_and_single_transitions_equal_the_enumeration(seed):
    instance = naive.random_instance(seed)
    states, masks, costs, laws = naive.enumerate_process(instance)
    mdp = sparse_mdp(instance, max_entries=np.count_nonzero(laws[masks]))
    np.testing.assert_equal((mdp.state_indices, mdp.action_indices), masks.nonzero())
    np.testing.assert_allclose(mdp.rewards, -costs[masks])
    np.testing.assert_allclose(mdp.transitions.toarray(), laws[masks])
    with pytest.raises(InputError, match="more than max_entries"):
        sparse_mdp(instance, max_entries=mdp.transitions.nnz - 1)

    for state in np.random.default_rng(seed).integers(len(states), size=5):
        for action in range(instance.num_actions):
            following, probabilities, cost = transitions(instance, states[state], action)
            law = laws[state, action]
            assert np.array_equal(following, states[law > 0])
            np.testing.assert_allclose(probabilities, law[law > 0])
            assert cost == pytest.approx(costs[state, action])


def test_quantecon_finds_the_optimum_of_banana_from_the_export():
    quantecon = pytest.importorskip("quantecon")
    result = quantecon.markov.DiscreteDP(*sparse_mdp("banana")).solve("mpi", epsilon=1e-8)
    assert -result.v[6] == pytest.approx(103.163373, abs=1e-5)


def test_what_is_too_large_is_refused_at_once():
    with pytest.raises(InputError, match="entries"):
        sparse_mdp("hornsrev")
    with pytest.raises(InputError, match="next states"):
        transitions("hornsrev", [0] * 81, 0)


@pytest.mark.parametrize(
    ("state", "action"),
    [([0, 0, 0, 0], 0), ([0, 0, 0, 4, 0], 0), ([0, 0, 0, 0, -1], 0), ([0] * 5, 5), ([0.5] * 5, 0)],
)
def test_bad_states_and_actions_are_refused(state, action):
    with pytest.raises(InputError, match="must be"):
        transitions("banana", state, action)
