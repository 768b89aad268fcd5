"""An agent against the tuned `index` on freshly drawn instances, which no agent has trained on.

python benchmarks/unseen.py [--agent generalist] [--instances 20]
"""

import argparse

import numpy as np

import cbm_training
from cbm_solvers import baseline, compare
from cbm_training.graph.drawing import draw_instance

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--agent", default="generalist", help="a saved agent, or one to train")
    parser.add_argument("--instances", type=int, default=20)
    options, shares = parser.parse_args(), []
    for number in range(options.instances):
        instance = draw_instance(np.random.default_rng([*b"unseen", number]))
        if options.agent in cbm_training.AGENTS:
            agent = cbm_training.train(instance, options.agent)
        else:
            agent = cbm_training.load(options.agent, instance)
        found = compare(agent, baseline("index", instance), instance)
        shares.append(found.difference / found.other_cost)
        print(
            f"{instance}: {shares[-1]:+.2%} ± {found.half_width / found.other_cost:.2%}", flush=True
        )
    print(
        f"cheaper on {sum(share < 0 for share in shares)} of {len(shares)}; "
        f"median {np.median(shares):+.1%}, worst {max(shares):+.1%}"
    )
