"""How tight the default bound is on freshly drawn road networks of 30 to 50 assets.

    python benchmarks/quiet_networks.py

Each line has what `cbm show` foretells, and how far from optimal the better of `generalist` and
`index` is at most. One random stream chooses that policy, and another scores it.
"""

import numpy as np

import cbm_training
from cbm_gym.model.stand_ins import mean_worn
from cbm_solvers import baseline, score
from cbm_solvers.bounds.bounding import DEFAULT_SECONDS
from cbm_solvers.bounds.worn.search import tight_most_worn
from cbm_solvers.scoring.results import format_gap
from drawn import draw_quiet

DRAWS = 16


def rough_cost(policy, instance):
    return score(policy, instance, episodes=2048, seed=1, details=False, reference=False).cost


if __name__ == "__main__":
    for number in range(DRAWS):
        instance = draw_quiet(np.random.default_rng([*b"quiet", number]))
        policies = {
            "generalist": cbm_training.load("generalist", instance),
            "index": baseline("index", instance),
        }
        best = min(policies, key=lambda name: rough_cost(policies[name], instance))
        found = score(policies[best], instance, precision=0.003, details=False)
        foretold = "quiet" if tight_most_worn(instance, DEFAULT_SECONDS) else "too busy"
        facts = f"{len(instance.assets)} assets, {mean_worn(instance):.2f} worn, {foretold}"
        print(f"draw {number}, {facts}: {best} at most {format_gap(found)}", flush=True)
