"""The table of docs/baselines.md: every baseline's cost and gap on the built-in instances.

    python benchmarks/baselines.py [INSTANCE ...]

Where there is no optimum, `rollout` is too slow to score closely by itself. Its cost is then that
of `index` plus their paired difference, from episodes of their own.
"""

import math
import sys

import cbm_gym
from cbm_gym.instances.catalog import EXACT_TIER, LARGE_TIER
from cbm_solvers import BASELINES, baseline, compare, score
from cbm_solvers.scoring.results import format_at_most

RULES = [name for name in BASELINES if name not in ("optimal", "districts")]
PRECISION = 0.002
ROLLOUT_EPISODES = 192
MOST_STATES_TO_ASK = 200_000


def cell(cost, half_width, reference, bounded):
    shown = round(cost, 1), round(half_width, 1)
    interval = f" ± {half_width:.1f}" if half_width else ""
    gap = format_at_most(*shown, reference, 1) if bounded else f"{cost / reference - 1:.1%}"
    return f"{cost:.1f}{interval}<br>{gap}"


def row(name):
    instance, scores, cells = cbm_gym.load(name), {}, []
    bounded = False
    for rule in RULES:
        policy, paired = baseline(rule, instance), ""
        if rule == "rollout" and bounded:
            index = baseline("index", instance)
            gain = compare(policy, index, instance, episodes=ROLLOUT_EPISODES, seed=1)
            cost = scores["index"].cost + gain.difference
            half_width = math.hypot(scores["index"].half_width, gain.half_width)
            paired = f"<br>paired: {gain.difference:+.1f} ± {gain.half_width:.1f}"
        else:
            slow = rule in ("random", "rollout") and instance.num_states > MOST_STATES_TO_ASK
            method = "regret" if slow and not bounded else "auto"
            scores[rule] = found = score(
                policy, instance, method=method, precision=PRECISION, details=False
            )
            cost, half_width = found.cost, found.half_width
        first = scores[RULES[0]]
        bounded = first.reference_kind == "lower_bound"
        cells.append(cell(cost, half_width, first.reference, bounded) + paired)
    return [name, f"{'≥ ' * bounded}{first.reference:.1f}", *cells]


if __name__ == "__main__":
    print("| instance | optimum |", " | ".join(f"`{rule}`" for rule in RULES), "|")
    print("|---|" + "---:|" * (1 + len(RULES)))
    for name in sys.argv[1:] or (*EXACT_TIER, *LARGE_TIER):
        print("|", " | ".join(row(name)), "|", flush=True)
