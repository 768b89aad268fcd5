"""How often the 95% intervals of `score` and `compare` hold the exact value, at default settings.

    python benchmarks/interval_coverage.py [--seeds 300] [CASE ...]

The policies are near-optimal, which is the hard case: they lose rarely, and then much. Each is put
in a table first, which changes no action and saves most of the time.
"""

import argparse
from pathlib import Path

import numpy as np

import cbm_gym
import cbm_training
from cbm_solvers import baseline, compare, score, solve
from cbm_solvers.exact.enumeration.method import TablePolicy
from cbm_solvers.scoring.enumeration import table_of
from cbm_solvers.scoring.player import as_player

CASES = ["score:banana:agent", "score:grid6:agent", "compare:banana:agent"]
AGENTS = Path(__file__).parents[1] / "tests" / "fixtures" / "training" / "graph"


def measure(function, name, player, seeds):
    """For each seed: whether the interval covers, its half-width and its episodes."""
    instance = cbm_gym.load(name)
    made = cbm_training.load(AGENTS / name, name) if player == "agent" else baseline(player, name)
    policy = TablePolicy(table_of(as_player(made, instance)).reshape(instance.shape))
    exact, optimal = score(policy, instance, details=False), solve(instance).policy
    excess, rows = exact.cost - exact.reference, []
    for seed in range(seeds):
        if function == "score":
            found = score(policy, instance, method="regret", seed=seed, details=False)
            error = found.cost - exact.cost
        else:
            found = compare(policy, optimal, instance, method="simulation", seed=seed)
            error = found.difference - excess
        rows.append((abs(error) <= found.half_width, found.half_width, found.episodes))
    return excess, np.array(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES, help="FUNCTION:INSTANCE:POLICY")
    parser.add_argument("--seeds", type=int, default=300)
    arguments = parser.parse_args()
    print("| | instance | policy | above the optimum | median ± | median episodes | covered |")
    print("|---|---|---|--:|--:|--:|--:|")
    for case in arguments.cases:
        function, name, player = case.split(":")
        excess, rows = measure(function, name, player, arguments.seeds)
        _, half_width, episodes = np.median(rows, axis=0)
        figures = f"{excess:.3f} | {half_width:.3f} | {episodes:,.0f} | {rows[:, 0].mean():.1%}"
        print(f"| `{function}` | {name} | `{player}` | {figures} |", flush=True)
