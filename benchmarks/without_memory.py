"""The room that memory can win: three costs for each built-in instance with signals.

    python benchmarks/without_memory.py

The best policy without a memory is hard to find, and may be random. This searches by natural policy
gradient, with exact values and visits in place of samples, from the uniform policy and from
`threshold`. It finds local optima only.
"""

import numpy as np
from scipy.special import softmax

import cbm_gym
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.process.actions import action_masks, as_probabilities
from cbm_gym.process.sight import observe
from cbm_solvers import baseline, score, solve
from cbm_solvers.exact.chains import Chain, chain_states

STEPS = 150
FIRST_RATE = 0.1
TRUST_IN_THRESHOLD = 3.0  # in logits


def search(instance, start):
    """The cheapest table of probabilities [observations, actions] found from some logits."""
    shape = instance.observation_shape
    states = np.concatenate([batch for _, batch in chain_states(instance).all_states()])
    seen = np.ravel_multi_index(observe(instance, states).T, shape)
    rows, actions = action_masks(instance, states).nonzero()
    pairs = seen[rows] * instance.num_actions + actions

    def assess(logits):
        """The cost, and the mean advantage of each action where an observation is made."""
        chain = Chain(instance, softmax(logits, axis=1)[seen])
        cost, _, values = chain.evaluate(1e-6)
        weights = chain.visits()[rows] + 1e-12
        excess = chain.q_values(values, states[rows], actions) - values[rows]
        lost = np.bincount(pairs, weights * excess, logits.size)
        met = np.bincount(pairs, weights, logits.size)
        return cost, (lost / np.maximum(met, 1e-300)).reshape(logits.shape)

    logits, rate, (cost, excess) = start, FIRST_RATE, assess(start)
    for _ in range(STEPS):
        tried = logits - rate * excess
        found = assess(tried)
        if found[0] < cost:
            logits, rate, (cost, excess) = tried, 1.25 * rate, found
        else:
            rate /= 2
    return cost, softmax(logits, axis=1)


def best_without_memory(instance):
    shape = instance.observation_shape
    observations = np.indices(shape).reshape(len(shape), -1).T
    uniform = np.where(action_masks(instance, observations), 0, -np.inf)
    rule = as_probabilities(baseline("threshold", instance)(observations), instance.num_actions)
    found = (search(instance, uniform + trust * rule) for trust in (0, TRUST_IN_THRESHOLD))
    _, table = min(found, key=lambda result: result[0])
    return lambda observations, masks: table[np.ravel_multi_index(observations.T, shape)]


if __name__ == "__main__":
    print("| instance | full sight | optimum with memory | best found without |\n|---|--:|--:|--:|")
    for name in ("banana-alerts", "complete4-alerts"):
        instance = cbm_gym.load(name)
        found = score(best_without_memory(instance), instance, method="exact", details=False)
        full = solve(in_full_sight(instance)).cost
        costs = f"{full:.2f} | {found.reference:.2f} | {found.cost:.2f} (+{found.gap:.1%})"
        print(f"| `{name}` | {costs} |", flush=True)
