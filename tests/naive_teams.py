"""Teams and long repairs enumerated state by state, sharing no code with the product's dynamics."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import naive


class Enumerated(NamedTuple):
    states: np.ndarray  # [S, entries]: those that the start leads to, the start first
    actions: np.ndarray  # [J, k]: every joint action
    flagged: np.ndarray  # [S, J, k]
    costs: np.ndarray  # [S, J]
    transitions: sparse.csr_matrix  # [S·J, S]


def period(instance, state, actions):
    """The cost, whose action is flagged, and the chance of each next state."""
    assets, n, k = instance.assets, len(instance.assets), len(actions)
    conditions, nodes, busy = state[:n], list(state[n : n + k]), list(state[n + k :]) or [0] * k
    worked = {node for node, left in zip(nodes, busy, strict=True) if left}
    cost, flagged = 0.0, []
    for j, action in enumerate(actions):
        around = sorted(instance.graph.around(nodes[j]).tolist())
        flagged.append(False)
        if busy[j]:
            busy[j], flagged[j] = busy[j] - 1, action != 0
        elif action == 1 and nodes[j] < n and nodes[j] not in worked:
            asset, condition = assets[nodes[j]], conditions[nodes[j]]
            worked.add(nodes[j])
            cost += asset.repair[condition]
            busy[j] = int(np.broadcast_to(asset.repair_periods, len(asset.repair))[condition]) - 1
        elif 0 <= action - 2 < len(around):
            nodes[j], cost = around[action - 2], cost + instance.travel
        else:
            flagged[j] = action != 0
    laws = []
    for i, (asset, condition) in enumerate(zip(assets, conditions, strict=True)):
        cost += asset.downtime * (i in worked or condition == len(asset.repair) - 1)
        law = [1.0] if i in worked else asset.deterioration[condition].tolist()
        laws.append([(y, chance) for y, chance in enumerate(law) if chance])
    rest = (*nodes, *busy)[: len(state) - n]
    following = (zip(*outcome, strict=True) for outcome in itertools.product(*laws))
    return cost, flagged, {(*ys, *rest): math.prod(chances) for ys, chances in following}


def enumerate_process(instance):
    joint = list(itertools.product(range(instance.num_actions), repeat=len(instance.starts)))
    states, entries, costs, flags = [tuple(instance.state().tolist())], [], [], []
    numbers = {states[0]: 0}
    for state in states:
        for actions in joint:
            cost, flagged, law = period(instance, state, actions)
            for following, chance in law.items():
                if following not in numbers:
                    numbers[following] = len(states)
                    states.append(following)
                entries.append((chance, len(costs), numbers[following]))
            costs.append(cost)
            flags.append(flagged)
    chances, *where = zip(*entries, strict=True)
    shape = len(states), len(joint)
    matrix = sparse.csr_matrix((chances, where), (len(costs), len(states)))
    flagged = np.reshape(flags, (*shape, -1))
    return Enumerated(np.array(states), np.array(joint), flagged, np.reshape(costs, shape), matrix)


def chain_of(process, chances):
    """The costs and the transition matrix of a policy given as probabilities [S, J]."""
    rows = np.arange(len(chances)).repeat(chances.shape[1])
    choosing = sparse.csr_matrix((chances.ravel(), (rows, np.arange(chances.size))))
    return (chances * process.costs).sum(axis=1), choosing @ process.transitions


def policy_values(process, chances, discount):
    costs, chain = chain_of(process, chances)
    return np.atleast_1d(spsolve((sparse.identity(len(costs)) - discount * chain).tocsc(), costs))


def optimal_q_values(process, discount):
    """Howard's policy iteration, with flagged actions acting as they do."""
    chosen = np.zeros(len(process.states), int)
    while True:
        values = policy_values(process, np.eye(len(process.actions))[chosen], discount)
        q = process.costs + discount * (process.transitions @ values).reshape(len(values), -1)
        better = q.min(axis=1) < values - 1e-12 * (1 + np.abs(values).max())
        if not better.any():
            return q
        chosen[better] = q.argmin(axis=1)[better]


def joint_chances(process, answers):
    """[S, J], from a policy's actions or from independent probabilities."""
    actions, k = process.actions, process.actions.shape[1]
    if answers.dtype.kind != "f":
        return (answers.reshape(-1, 1, k) == actions).all(axis=2) * 1.0
    return answers.reshape(len(answers), k, -1)[:, np.arange(k), actions].prod(axis=2)


def random_team(seed, *, resources=None, discount=None):
    """Up to three resources, differing assets, and mostly repair times that depend on wear."""
    rng = np.random.default_rng([seed, 1])
    resources = resources or int(rng.integers(1, 4))
    discount = float(rng.choice([0, 0.5, 0.9, 0.99])) if discount is None else discount
    for attempt in itertools.count(100 * seed):
        base = naive.random_instance(attempt, discount=discount)
        rows = math.prod(base.shape[:-1])
        if rows * (len(base.nodes) * base.num_actions) ** resources <= 3000:
            break
    longest = int(rng.choice([2, 4] if resources == 1 else [1, 2, 3]))
    assets = [
        dataclasses.replace(asset, repair_periods=rng.integers(1, longest + 1, len(asset.repair)))
        for asset in base.assets
    ]
    if resources == 1:
        assets[0] = dataclasses.replace(assets[0], repair_periods=longest)
    return base.replace(assets=assets, resources=rng.choice(base.nodes, resources).tolist())
