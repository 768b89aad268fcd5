"""How fast `index` is scored, and how simulation grows with the count of assets.

python benchmarks/simulation_scaling.py
"""

import os
import time
import tracemalloc

import cbm_gym
import cbm_solvers
from cbm_gym import generators

EPISODES = 256


def timed(function):
    started = time.perf_counter()
    result = function()
    return time.perf_counter() - started, result


def fleet(assets):
    """A grid, eight nodes wide, with one of lillgrund's turbines on every node."""
    lillgrund = cbm_gym.load("lillgrund")
    turbine = lillgrund.assets[0]
    costs = {"repair": turbine.repair, "downtime": turbine.downtime, "travel": lillgrund.travel}
    return generators.grid(
        assets // 8, 8, deterioration=turbine.deterioration, discount=lillgrund.discount, **costs
    )


def measure(instance):
    tuning, policy = timed(lambda: cbm_solvers.baseline("index", instance))

    def simulate():
        cbm_solvers.score(policy, instance, episodes=EPISODES, reference=False, threads=1)

    seconds = min(timed(simulate)[0] for _ in range(2))
    tracemalloc.start()
    simulate()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return tuning, seconds, peak, policy.rule.near.nbytes + policy.rule.far.nbytes


def main():
    os.environ["CBM_CACHE_DIR"] = "off"  # or a second run would time no tuning
    index = cbm_solvers.baseline("index", "lillgrund")
    cbm_solvers.score(index, "lillgrund", episodes=EPISODES, reference=False)  # compiles
    seconds, found = timed(lambda: cbm_solvers.score(index, "lillgrund", reference=False))
    print(f"index on lillgrund: ±{found.half_width / found.cost:.2%} in {seconds:.1f} s\n")
    print(
        "| assets | tuning, s | simulation, s | against 80 | memory, MB | against 80 | tables, MB |"
    )
    print("| ---: " * 7 + "|")
    results = {assets: measure(fleet(assets)) for assets in (80, 240, 800)}
    for assets, (tuning, seconds, peak, tables) in results.items():
        print(
            f"| {assets} | {tuning:.0f} | {seconds:.2f} | {seconds / results[80][1]:.1f} "
            f"| {peak / 1e6:.1f} | {peak / results[80][2]:.1f} | {tables / 1e6:.1f} |"
        )


if __name__ == "__main__":
    main()
