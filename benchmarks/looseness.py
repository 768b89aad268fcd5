"""How loose the lower bound is where the optimum is known: a table of docs/lower-bound.md.

python benchmarks/looseness.py [INSTANCE ...]
"""

import math
import sys

from cbm_gym.instances.catalog import COUNTED_TIER
from cbm_solvers import baseline, lower_bound, score
from cbm_solvers.scoring.results import format_at_most

PRECISION = 0.0005  # as in the records; fewer episodes miss a trap of `index` on sites30

print("| instance | optimum | bound | share | `index` | its true gap | its gap to the bound |")
print("|---|" + "--:|" * 6)
for name in sys.argv[1:] or COUNTED_TIER:
    found = score(baseline("index", name), name, precision=PRECISION, details=False)
    bound = lower_bound(name)
    cells = [
        f"`{name}`",
        f"{found.reference:.1f}",
        f"{math.floor(10 * bound) / 10:.1f}",
        f"{bound / found.reference:.0%}",
        f"{found.cost:.1f} ± {max(found.half_width, 0.1):.1f}",
        f"{found.gap:.2%}",
        format_at_most(found.cost, found.half_width, bound, 0),
    ]
    print("|", " | ".join(cells), "|", flush=True)
