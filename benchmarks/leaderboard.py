"""Rewrite the tables of docs/leaderboard.md from the records in benchmarks/records.

python benchmarks/leaderboard.py
"""

import re
from pathlib import Path

from cbm_gym import BUILT_IN
from cbm_solvers.scoring.results import format_at_most
from cbm_training.benchmark import read_records, summarize

RECORDS = Path(__file__).parent / "records"
PAGE = Path(__file__).parents[1] / "docs" / "leaderboard.md"


def with_interval(value, half_width, scale, sign=""):
    interval = f" ± {100 * half_width / scale:.2f}" if half_width else ""
    return f"{100 * value / scale:{sign}.2f}{interval}"


def gap(record):
    score = record.score
    return with_interval(score.cost - score.reference, score.half_width, score.reference)


def against_index(record):
    paired = record.against_index
    return with_interval(paired.difference, paired.half_width, paired.other_cost, "+")


def at_most(row):
    return format_at_most(row.cost, row.half_width, row.reference, digits=0)


def table(kind, header, by_seed):
    """The agents of each instance, best first."""
    records = {(r.run.instance, r.run.agent, r.run.seed): r for r in read_records(RECORDS)}
    rows = [row for row in summarize(RECORDS).rows if row.reference_kind == kind]
    lines = [
        f"| instance | agent | steps, millions | minutes | cost | {header} |",
        "|---|---|--:|--:|--:|--:|---|",
    ]
    for row in sorted(rows, key=lambda row: (BUILT_IN.index(row.instance), row.cost)):
        group = [records[row.instance, row.agent, seed] for seed in row.seeds]
        cells = [
            row.instance,
            f"`{row.agent}`",
            f"{group[0].training.plan.budget.steps / 1e6:g}",
            f"{max(record.training.seconds for record in group) / 60:.1f}",
            f"{row.cost:.2f}",
            f"{row.gap:.2%}" if kind == "optimum" else at_most(row),
            ", ".join(map(by_seed, group)),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def page():
    """The page, with the table under each `<!-- name -->` made anew."""
    tables = {
        "exact": table("optimum", "gap | by seed, %", gap),
        "large": table(
            "lower_bound",
            "at most this far from optimal | against `index` by seed, %",
            against_index,
        ),
    }
    return re.sub(
        r"<!-- (\w+) -->\n(\|.*\n)*",
        lambda m: f"<!-- {m[1]} -->\n{tables[m[1]]}\n",
        PAGE.read_text(encoding="utf-8"),
    )


if __name__ == "__main__":
    summarize(RECORDS).write(RECORDS)
    PAGE.write_text(page(), encoding="utf-8")
