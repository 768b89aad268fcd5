"""The decision process enumerated state by state, sharing no code with the product's dynamics."""

import functools
import itertools

import numpy as np

from cbm_gym import Asset, Instance


def enumerate_process(instance):
    """Return states [S, n + 1], masks [S, A], costs [S, A] and transitions [S, A, S]."""
    assets, nodes = instance.assets, len(instance.nodes)
    states = list(itertools.product(*(range(len(a.repair)) for a in assets), range(nodes)))
    masks = np.zeros((len(states), instance.num_actions), dtype=bool)
    costs = np.zeros(masks.shape)
    transitions = np.zeros((*masks.shape, len(states)))
    for s, (*conditions, node) in enumerate(states):
        neighbours = sorted(instance.graph.around(node))
        for action in range(instance.num_actions):
            repairs = action == 1 and node < len(assets)
            travels = 0 <= action - 2 < len(neighbours)
            masks[s, action] = action == 0 or repairs or travels
            costs[s, action] = instance.travel if travels else 0
            laws = []
            for i, (asset, condition) in enumerate(zip(assets, conditions, strict=True)):
                if repairs and i == node:
                    costs[s, action] += asset.repair[condition] + asset.downtime
                    laws.append(np.eye(len(asset.repair))[0])
                else:
                    costs[s, action] += asset.downtime * (condition == len(asset.repair) - 1)
                    laws.append(asset.deterioration[condition])
            laws.append(np.eye(nodes)[neighbours[action - 2] if travels else node])
            transitions[s, action] = functools.reduce(np.multiply.outer, laws).ravel()
    return np.array(states), masks, costs, transitions


def policy_values(instance, probabilities, process=None):
    """Solve the linear equations of a policy given as probabilities [S, A]."""
    _, _, costs, transitions = process or enumerate_process(instance)
    chain = np.einsum("sa,sat->st", probabilities, transitions)
    system = np.eye(len(chain)) - instance.discount * chain
    return np.linalg.solve(system, (probabilities * costs).sum(axis=1))


def optimal_q_values(instance):
    """Howard's policy iteration. Actions that are not allowed have an infinite Q-value."""
    _, masks, costs, transitions = process = enumerate_process(instance)
    actions = np.zeros(len(costs), dtype=int)
    while True:
        values = policy_values(instance, np.eye(instance.num_actions)[actions], process)
        q = np.where(masks, costs + instance.discount * transitions @ values, np.inf)
        better = q.min(axis=1) < values - 1e-13 * (1 + np.abs(values).max())
        if not better.any():
            return q
        actions[better] = q.argmin(axis=1)[better]


def random_instance(seed, *, assets=None, nodes=None, triangular=None, discount=None):
    """A small instance with differing assets, zeros in P, and now and then zero costs."""
    rng = np.random.default_rng(seed)
    assets = assets or int(rng.integers(1, 4))
    nodes = nodes or assets + int(rng.integers(0, 3))
    triangular = rng.random() < 0.5 if triangular is None else triangular

    def cost(scale):
        return scale * rng.random() * (rng.random() > 0.15)

    def asset(node):
        size = int(rng.integers(2, 9 if assets == 1 else 5))
        weights = rng.random((size, size)) * (rng.random((size, size)) < 0.7)
        weights += np.eye(size) * rng.choice([0.01, 1, 20])
        weights = np.triu(weights) if triangular else weights
        matrix = weights / weights.sum(axis=1, keepdims=True)
        repair = sorted(cost(8) for _ in range(size))
        return Asset(node, matrix, repair, cost(15), int(rng.integers(size)))

    links = {(int(rng.integers(node)), node) for node in range(1, nodes)}
    links |= {
        (u, v) for u in range(min(nodes, 8)) for v in range(u + 1, nodes) if rng.random() < 0.2
    }
    return Instance(
        assets=[asset(int(node)) for node in rng.permutation(nodes)[:assets]],
        edges=[(u, v, 2 if rng.random() < 0.15 else 1) for u, v in sorted(links)],
        travel=cost(2),
        discount=float(rng.choice([0, 0.5, 0.9, 0.99, 0.999])) if discount is None else discount,
        start=int(rng.integers(nodes)),
    )
