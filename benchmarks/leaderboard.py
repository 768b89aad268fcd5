"""Rewrite the tables and figures of docs/leaderboard.md from the records in benchmarks/records.

python benchmarks/leaderboard.py
"""

import math
import re
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

import cbm_gym
from cbm_gym import BUILT_IN
from cbm_solvers.scoring.results import format_at_most, format_excess
from cbm_training.agents import AGENTS
from cbm_training.benchmark import read_records, summarize
from cbm_training.curve import read_curve

RECORDS = Path(__file__).parent / "records"
PAGE = Path(__file__).parents[1] / "docs" / "leaderboard.md"
CORE = ("banana", "grid8", "sites30", "lillgrund")
STYLES = {  # rules are grey, stock agents warm, and ours cool
    "reactive": ("#c3c9cf", "v"),
    "threshold": ("#8b949e", "<"),
    "index": ("#4a525b", "^"),
    "dqn": ("#e69f00", "X"),
    "ppo": ("#d55e00", "P"),
    "graph-ppo": ("#009e73", "s"),
    "generalist": ("#56b4e9", "D"),
    "policy-iteration": ("#0072b2", "o"),
}

records = {(r.run.instance, r.run.agent, r.run.seed): r for r in read_records(RECORDS)}
rows = sorted(summarize(RECORDS).rows, key=lambda row: (BUILT_IN.index(row.instance), row.cost))


def runs_of(row):
    return [records[row.instance, row.agent, seed] for seed in row.seeds]


def is_variant(row):
    return bool(cbm_gym.load(row.instance).variants)


def percent(value, half_width, scale, sign=""):
    interval = f" ± {max(100 * half_width / scale, 0.01):.2f}" if half_width else ""
    return f"{100 * value / scale:{sign}.2f}{interval}"


def result(record):
    """The gap to the optimum, or else the paired difference to `index`."""
    if paired := record.against_index:
        if not paired.is_close:
            return f"about {round(100 * paired.share, -1):+.0f}"
        return percent(paired.difference, paired.half_width, paired.other_cost, "+")
    score = record.score
    return percent(score.cost - score.reference, score.half_width, score.reference)


def gap(row):
    if row.reference_kind == "optimum":
        return f"{row.gap:.2%}"
    digits = 0 if row.gap > 0.1 else 2
    return f"≤ {format_at_most(row.cost, row.half_width, row.reference, digits)}"


def markdown(header, lines):
    ruler = ["---" if name in ("instance", "agent") else "--:" for name in header]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ruler, *lines])


def above_best_known(row):
    excess, noise = row.above_best_known, row.above_best_known_half_width
    return "" if excess is None else format_excess(excess, noise)


def agents_table(by_seed, wanted):
    """The trained agents of some instances, best first."""

    def cells(row):
        runs = runs_of(row)
        return [
            row.instance,
            f"`{row.agent}`" + "\\*" * any(run.shortfalls for run in runs),
            f"{runs[0].training.plan.budget.steps / 1e6:g}",
            f"{max(run.training.seconds for run in runs) / 60:.1f}",
            f"{row.cost:.2f}",
            *[above_best_known(row)] * len(best),
            gap(row),
            ", ".join(map(result, runs)),
        ]

    shown = [row for row in rows if row.agent in AGENTS and wanted(row)]
    best = ["against the best known"] if any(map(above_best_known, shown)) else []
    header = ["instance", "agent", "steps, millions", "minutes", "cost", *best, "gap", by_seed]
    return markdown(header, map(cells, shown))


def generalist_against_index():
    """By instance: the generalist's cost as a share above that of `index`, and its half-width."""
    found = {}
    for name in (row.instance for row in rows if row.agent == "generalist"):
        ours = records[name, "generalist", 0]
        if paired := ours.against_index:
            difference, half_width, cost = paired.difference, paired.half_width, paired.other_cost
        else:
            index = records[name, "index", 0].score
            difference, cost = ours.score.cost - index.cost, index.cost
            half_width = ours.score.half_width + index.half_width
        found[name] = difference / cost, half_width / cost
    return found


def generalist_table():
    against = generalist_against_index()
    lines = [
        [row.instance, f"{row.cost:.2f}", above_best_known(row), gap(row), paired]
        for row in rows
        if row.agent == "generalist"
        for paired in [percent(*against[row.instance], 1, "+")]
    ]
    header = ["instance", "cost", "against the best known", "gap", "against `index`, %"]
    return markdown(header, lines)


def page():
    """The page, with the table under each `<!-- name -->` made anew."""
    tables = {
        "exact": agents_table(
            "by seed, %", lambda row: row.reference_kind == "optimum" and not is_variant(row)
        ),
        "large": agents_table(
            "against `index` by seed, %",
            lambda row: row.reference_kind != "optimum" and not is_variant(row),
        ),
        "variants": agents_table("gap, or else against `index`, %", is_variant),
        "generalist": generalist_table(),
    }
    return re.sub(
        r"<!-- (\w+) -->\n(\|.*\n)*",
        lambda m: f"<!-- {m[1]} -->\n{tables[m[1]]}\n",
        PAGE.read_text(encoding="utf-8"),
    )


def dress(axes, x, y):
    axes.set(xlabel=x, ylabel=y, yscale="log")
    low, high = axes.get_ylim()
    if high < 3 * low:
        axes.set_yscale("linear")
    else:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high > 30 * low else (1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    axes.spines[["top", "right"]].set_visible(False)
    axes.minorticks_off()
    axes.grid(axis="y", color="#e9edf1")
    axes.set_axisbelow(True)


def gaps_figure():
    """Most instances are small, so the axis is logarithmic in the count's digits."""
    figure = Figure((9.5, 5.2), layout="constrained")
    axes = figure.subplots()
    solved = [row for row in rows if row.reference_kind == "optimum" and not is_variant(row)]
    digits = {row.instance: math.log10(cbm_gym.load(row.instance).num_states) for row in solved}
    order = sorted(digits, key=digits.get)
    for agent, (colour, marker) in STYLES.items():
        points = sorted((digits[row.instance], row.gap) for row in solved if row.agent == agent)
        if not points:
            continue
        line = "-" if len(points) == len(digits) else ""
        style = {"c": colour, "marker": marker, "ls": line, "lw": 1, "zorder": 2 if line else 3}
        axes.plot(*zip(*points, strict=True), **style, label=agent)
    axes.set_xscale("log")
    axes.set_xticks(ticks := [3, 5, 10, 20, 30, 50], [f"$10^{{{tick}}}$" for tick in ticks])
    dress(axes, "states", "gap to the true optimum")
    names = axes.secondary_xaxis("top")
    apart = {order[0]: digits[order[0]]}
    for name in order[1:]:  # so that neighbours' names do not overlap
        apart[name] = max(digits[name], 1.045 * max(apart.values()))
    names.set_xticks(list(apart.values()), list(apart), rotation=90, size=8)
    names.tick_params(which="both", length=0, labeltop=True)
    names.minorticks_off()
    names.spines["top"].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def curves_figure():
    figure, lines = Figure((9.5, 6), layout="constrained"), {}
    for axes, name in zip(figure.subplots(2, 2).flat, CORE, strict=True):
        for agent, (colour, marker) in STYLES.items():
            if (folder := RECORDS / "curves" / f"{name}_{agent}_0").is_dir():
                points = read_curve(folder).points
                course = [point.seconds / 60 for point in points], [point.gap for point in points]
                (lines[agent],) = axes.plot(*course, c=colour, marker=marker, ms=4)
        solved = any(row.instance == name and row.reference_kind == "optimum" for row in rows)
        dress(axes, "minutes of training", "gap" if solved else "gap to the lower bound")
        axes.set(title=name, xlim=(0, None))
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    summarize(RECORDS).write(RECORDS)
    PAGE.write_text(page(), encoding="utf-8")
    for file, figure in (("gaps", gaps_figure()), ("learning", curves_figure())):
        figure.savefig(
            PAGE.parent / "figures" / f"{file}.png", dpi=110, metadata={"Software": None}
        )
