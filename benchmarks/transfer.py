"""How the agent that ships for one instance does, unchanged, on the others.

    python benchmarks/transfer.py

Prints its cost against that of `index`, which is tuned for each instance, by paired simulation.
"""

import cbm_gym
import cbm_training
from cbm_gym.instances.catalog import EXACT_TIER, LARGE_TIER
from cbm_solvers import baseline, compare
from cbm_training.runs.trained import pretrained_folder

SOURCES = ("grid8", "cologne", "lillgrund")
EPISODES = 512


def cell(source, instance):
    agent = cbm_training.load(pretrained_folder(cbm_gym.load(source)), instance)
    found = compare(agent, baseline("index", instance), instance, episodes=EPISODES)
    return f"{found.difference / found.other_cost:+.1%} ± {found.half_width / found.other_cost:.1%}"


if __name__ == "__main__":
    print("| scored on |", " | ".join(f"trained on {source}" for source in SOURCES), "|")
    print("|---|" + "---:|" * len(SOURCES))
    for name in (*EXACT_TIER, *LARGE_TIER):
        print(f"| {name} |", " | ".join(cell(source, name) for source in SOURCES), "|", flush=True)
