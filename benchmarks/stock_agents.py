"""`ppo` and `dqn` at their defaults, on the built-in instances and on unseen ones.

    python benchmarks/stock_agents.py [--table]

It runs what benchmarks/stock lacks, and then rewrites the table of docs/agents.md from its records.
No setting was chosen on the unseen instances, which are the first draws of their kind.
"""

import itertools
import re
import sys
from collections import defaultdict
from pathlib import Path

from cbm_gym import load
from cbm_gym.instances.catalog import COUNTED_TIER, EXACT_TIER, LARGE_TIER
from cbm_training.benchmark import read_records, run_benchmark
from unseen import drawn

RECORDS = Path(__file__).parent / "stock"
PAGE = Path(__file__).parents[1] / "docs" / "agents.md"
BUILT_IN = *EXACT_TIER, *COUNTED_TIER, *LARGE_TIER
UNSEEN = {"enumerable": 2, "countable": 2, "neither": 4}
# A rare trap makes this policy's episodes so noisy that the usual precision would take hours.
ROUGH = {("draw-2", "dqn"): 0.05}


def unseen():
    for kind, count in UNSEEN.items():
        for number, instance in itertools.islice(drawn(kind), count):
            yield instance.replace(name=f"draw-{number}")


def result(record):
    """The gap to the optimum, or else the paired difference to `index`."""
    paired, score = record.against_index, record.score
    if paired and not paired.is_close:
        return f"about {paired.share:+.0%}"
    if paired:
        return f"{paired.share:+.1%} ± {paired.half_width / paired.other_cost:.1%}"
    interval = f" ± {score.half_width / score.reference:.2%}" if score.half_width else ""
    return f"{score.gap:.2%}{interval}"


def show(record, left):
    print(record.run, record.error or result(record), flush=True)


def page():
    records = {(r.run.instance, r.run.agent): r for r in read_records(RECORDS)}
    lines = [
        "| instance | encoding | against | `ppo` | `dqn` | `reactive` |",
        "|---|---|---|--:|--:|--:|",
    ]
    for name in *BUILT_IN, *(instance.name for instance in unseen()):
        ppo, *others = (records[name, agent] for agent in ("ppo", "dqn", "reactive"))
        encoding = ppo.training.plan.settings["observation"].replace("_", "-")
        against = "`index`" if ppo.against_index else "optimum"
        lines.append(f"| {' | '.join([name, encoding, against, *map(result, [ppo, *others])])} |")
    table = "\n".join(lines)
    return re.sub(r"(<!-- stock -->\n)(\|.*\n)*", rf"\g<1>{table}\n", PAGE.read_text("utf-8"))


if __name__ == "__main__":
    for agent in () if "--table" in sys.argv else ("ppo", "dqn", "reactive"):
        by_precision = defaultdict(list)
        for instance in *map(load, BUILT_IN), *unseen():
            by_precision[ROUGH.get((instance.name, agent), 0.005)].append(instance)
        for precision, instances in by_precision.items():
            run_benchmark(instances, [agent], RECORDS, precision=precision, on_record=show)
    PAGE.write_text(page(), encoding="utf-8")
