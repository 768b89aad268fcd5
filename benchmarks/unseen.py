"""An agent on freshly drawn instances, on which no agent has trained and no setting was chosen.

    python benchmarks/unseen.py [--agent generalist] [--instances 8] [--solvable enumerable]

With `--solvable` it prints the gap to the optimum, and else the difference to the tuned `index`.
"""

import argparse
import itertools

import numpy as np

import cbm_training
from cbm_solvers import baseline, compare, score
from cbm_solvers.exact.choosing import outlook
from cbm_training.benchmark.records import Paired
from drawn import draw_instance

_MOST_STATES = 3_000_000  # so that solving takes less time than training
_MOST_STATES_TO_EVALUATE = 100_000  # beyond that, a comparison is simulated
_EPISODES = 2048  # a run to a precision can take hours where a policy has a trap


def drawn(solvable):
    for number in itertools.count():
        instance = draw_instance(np.random.default_rng([*b"unseen", number]))
        found = outlook(instance)
        states = instance.num_states if solvable == "enumerable" else found.counted_states
        is_quick = solvable == "neither" or states <= _MOST_STATES
        if not solvable or (found.solvable == solvable and is_quick):
            yield number, instance


def excess(agent, instance, solvable):
    """As a share, with its half-width, which is 0 if it is exact and NaN if it is unknown."""
    if solvable:
        found = score(agent, instance, details=False)
        return found.gap, found.half_width / found.reference
    index = baseline("index", instance)
    is_small = instance.num_states <= _MOST_STATES_TO_EVALUATE
    how = {"method": "exact"} if is_small else {"episodes": _EPISODES}
    paired = Paired(**compare(agent, index, instance, **how).to_dict())
    return paired.share, paired.half_width / paired.other_cost if paired.is_close else np.nan


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--agent", default="generalist", help="a saved agent, or one to train")
    parser.add_argument("--instances", type=int, default=8)
    parser.add_argument("--solvable", choices=["enumerable", "countable"])
    options = parser.parse_args()
    for number, instance in itertools.islice(drawn(options.solvable), options.instances):
        if options.agent in cbm_training.AGENTS:
            agent = cbm_training.train(instance, options.agent)
        else:
            agent = cbm_training.load(options.agent, instance)
        share, half_width = excess(agent, instance, options.solvable)
        size = f"{len(instance.assets)} assets, {len(instance.nodes)} nodes"
        interval = f" ± {half_width:.2%}" if half_width >= 5e-5 else ""
        print(f"draw {number}, {size}: {share:+.2%}{interval}", flush=True)
