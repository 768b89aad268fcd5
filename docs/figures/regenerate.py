"""Redraw the pictures in this folder, and rewrite the tables of ../findings.md."""

import io
import re
from pathlib import Path

import numpy as np
from PIL import Image

import cbm_gym
import cbm_solvers
from cbm_solvers import analysis, figures

FOLDER = Path(__file__).parent
PAGE = FOLDER.parent / "findings.md"


def solved(name, travel=None):
    """The solution and the instance, as the analyses take them."""
    instance = cbm_gym.load(name) if travel is None else analysis.vary(name, "travel", travel)
    return cbm_solvers.solve(instance), instance


def pictures():
    banana, grid8 = solved("banana"), solved("grid8")

    def on_banana(*titled):
        found = [analysis.decisions(*banana, conditions) for conditions, _ in titled]
        return figures.plot_decisions(*found, titles=[title for _, title in titled])

    yield "outlying", figures.plot_thresholds(analysis.thresholds(*grid8))
    yield (
        "early",
        on_banana(
            ([2, 0, 0, 0], "The only worn asset: wait beside it"),
            ([2, 0, 0, 2], "Another is worn too: repair early"),
        ),
    )
    yield (
        "proximal",
        on_banana(
            ([2, 0, 0, 3], "Repair 1 if there, but do not come for it"),
            ([2, 2, 0, 3], "From l1, turn to the nearer, healthier assets"),
        ),
    )
    yield "positioning", figures.plot_positioning(analysis.positioning("banana", [0, 0.5, 5]))
    yield "whereabouts", figures.plot_whereabouts(analysis.whereabouts(*grid8))
    policies = ["optimal", "threshold", "patrol", "reactive"]
    yield "sweep", figures.plot_sweep(analysis.sweep("banana", "travel", policies=policies))


def by_distance():
    solution, instance = solved("grid8")
    sums = np.rint(1 / analysis.centrality(instance).closeness[: len(instance.assets)])
    shares = np.array([a.early_share for a in analysis.thresholds(solution, instance).values()])
    yield "sum of distances to the assets", "assets", "repaired early in"
    for total in np.unique(sums):
        group = np.flatnonzero(sums == total)
        names = ", ".join(instance.nodes[node] for node in group)
        yield f"{total:.0f}", names, ", ".join(f"{share:.1%}" for share in shares[group])


def by_worn_assets():
    yield "other assets in condition 2 or 3", *map(str, range(6))
    for name, node in ("banana", "1"), ("grid6", "r1c1"):
        asset = analysis.thresholds(*solved(name))[node]
        worn, early = (asset.situations >= 2).sum(axis=1), asset.fleet < asset.alone
        shares = [f"{early[worn == k].mean():.0%}" if k in worn else "" for k in range(6)]
        yield f"`{name}`, asset {node}", *shares


def proximal_counts():
    yield "instance", "states with an early repair", "of which proximal"
    for name in "banana", "complete4", "grid6", "grid8", "abilene":
        assets = analysis.thresholds(*solved(name)).values()
        early, proximal = np.sum([(len(a.early), len(a.proximal)) for a in assets], axis=0)
        yield f"`{name}`", f"{early:,}", f"{proximal:,}"


def by_travel_cost():
    costs = 0, 0.05, 0.5, 2, 5
    yield "share of the idle time, with travel cost", *map(str, costs)
    for name, centre in ("banana", "l3"), ("grid6", "r2c2"):
        instance = cbm_gym.load(name)
        idle = np.array([analysis.whereabouts(*solved(name, cost)).idle for cost in costs])
        shares = idle / idle.sum(axis=1, keepdims=True)
        at_assets = shares[:, : len(instance.assets)].sum(axis=1)
        at_centre = shares[:, instance.nodes.index(centre)]
        yield f"`{name}`, at the middle node {centre}", *(f"{share:.0%}" for share in at_centre)
        yield f"`{name}`, at assets", *(f"{share:.0%}" for share in at_assets)


def pursuits():
    yield "instance", "approaches the worst", "repairs another", "idles", "moves otherwise"
    for name in "banana", "grid6", "grid8":
        found = analysis.pursuit(*solved(name))
        shares = found.approaches, found.repairs_another, found.idles, found.moves_otherwise
        yield f"`{name}`", *(f"{share:.1%}" for share in shares)


def idling_fits():
    yield (
        *("instance", "travel cost", "most central", "idles most at", "its rank"),
        *("correlation with closeness", "with betweenness", "never visited"),
    )
    for name, travel in [
        *(("banana", cost) for cost in (0.05, 0.5)),
        *((grid, cost) for grid in ("grid6", "grid8") for cost in (0.05, 0.5)),
        ("abilene", 0.4),
    ]:
        found = analysis.whereabouts(*solved(name, travel))
        fit = analysis.idling_fit(found)
        yield (
            *(f"`{name}`", str(travel), ", ".join(fit.most_central), fit.favourite),
            f"{fit.favourite_rank} of {len(found.time)}",
            f"{fit.closeness_correlation:+.2f}",
            f"{fit.betweenness_correlation:+.2f}",
            str(len(found.never_visited)),
        )


def structure():
    yield "instance", "Proposition 1", "Theorem 1", "Theorem 2"
    built_in = map(cbm_gym.load, ("banana", "complete4", "grid6", "complete6"))
    for instance in (*built_in, *map(analysis.example, ("steep-repair", "abandoned"))):
        solution, met = cbm_solvers.solve(instance), analysis.assumptions(instance)
        checks = [
            (analysis.check_monotone_values(solution), met.proposition_1),
            (analysis.check_control_limit(solution, instance), met.theorem_1),
            (analysis.check_travel_bound(solution), met.theorem_2),
        ]
        yield f"`{instance.name}`", *(verdict(check, applies) for check, applies in checks)


def verdict(check, applies):
    found = "holds" if check.holds else f"fails in {check.violations} of {check.cases} cases"
    return found if applies else f"{found}\\*"


def markdown(rows):
    header, *body = rows
    lines = ["| " + " | ".join(row) + " |" for row in (header, *body)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) + "\n"


def save(name, figure):
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    palette = Image.open(content).convert("RGB").quantize()
    palette.save(FOLDER / f"{name}.png", optimize=True)


def main():
    for name, figure in pictures():
        save(name, figure)

    banana = cbm_gym.load("banana")
    worn = [
        cbm_gym.Asset(a.node, a.deterioration, a.repair, a.downtime, condition)
        for a, condition in zip(banana.assets, (2, 1, 2, 3), strict=True)
    ]
    played = analysis.episode(*solved(banana.replace(assets=worn)), periods=24)
    figures.save_episode(played, FOLDER / "episode.gif", fps=3, overwrite=True)

    page = PAGE.read_text(encoding="utf-8")
    tables = by_distance, by_worn_assets, proximal_counts, by_travel_cost, pursuits
    for table in (*tables, idling_fits, structure):
        marker = f"<!-- {table.__name__} -->\n"
        before, after = page.split(marker)
        page = before + marker + markdown(table()) + re.sub(r"\A(\|.*\n)*", "", after)
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
