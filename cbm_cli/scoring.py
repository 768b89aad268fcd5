"""`cbm score`, and the tables of scores that other commands print too."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

import cbm_gym
from cbm_cli.console import print_json, print_table
from cbm_cli.options import InstanceArgument, Json, Precision, Seed, Threads

if TYPE_CHECKING:
    from cbm_solvers import Breakdown, Comparison, Mistake, Score

_POLICY = "A baseline's name, pretrained, generalist, an agent's folder, or module:name."
_MISTAKES_SHOWN = 5


def score(
    instance: InstanceArgument,
    policy: Annotated[str, typer.Option(help=_POLICY)] = "index",
    against: Annotated[
        str | None,
        typer.Option(
            help="Another policy for a paired comparison, or none.",
            show_default="the best known, where there is no optimum",
        ),
    ] = None,
    method: Annotated[str, typer.Option(help="auto, exact, regret or simulation.")] = "auto",
    precision: Precision = 0.005,
    episodes: Annotated[int | None, typer.Option(help="Or simulate this many episodes.")] = None,
    seed: Seed = 0,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Say what a policy costs, and how far from optimal it is."""
    loaded = cbm_gym.load(instance)
    import cbm_solvers  # only now, so that bad input is refused sooner
    from cbm_solvers.runtime.threads import using_threads
    from cbm_training.runs.resolve import best_known, resolve_policy

    options: dict[str, Any] = {"precision": precision, "episodes": episodes, "seed": seed}
    comparison, label = None, against
    with using_threads(threads):
        scored = resolve_policy(policy, loaded)
        other = None if against in (None, "none") else resolve_policy(str(against), loaded)
        options["progress"] = True
        result = cbm_solvers.score(scored, loaded, method=method, **options)  # type: ignore[arg-type]
        if against is None and result.reference_kind == "lower_bound":
            against = best_known(loaded)
            label = f"{against}, the best known policy at hand"
            other = None if against == policy else resolve_policy(against, loaded)
        if other is not None:
            comparison = cbm_solvers.compare(scored, other, loaded, **options)

    if as_json:
        paired = {"policy": against, **comparison.to_dict()} if comparison else None
        print_json(
            {"instance": loaded.name, "policy": policy, **result.to_dict(), "against": paired}
        )
        return
    print_scores({policy: result})
    if comparison:
        _print_comparison(comparison, str(label))
    if result.breakdown:
        _print_breakdown(result.breakdown)
    if result.mistakes:
        _print_mistakes(result.mistakes[:_MISTAKES_SHOWN])


def print_scores(scores: Mapping[str, "Score"]) -> None:
    """Print the scores of policies on one instance, under their reference."""
    from cbm_solvers.scoring.results import format_gap

    first = next(iter(scores.values()))
    bounded = first.reference_kind == "lower_bound"
    rows = [("lower bound" if bounded else "optimum", f"{first.reference:.4f}", "", "", "proven")]
    for name, found in scores.items():
        interval = f"±{found.half_width:.4f}" if found.method != "exact" else ""
        rows.append((name, f"{found.cost:.4f}", interval, format_gap(found), found.method))
    gap_heading = "at most this far from optimal" if bounded else "gap to the optimum"
    print_table(rows, ("policy", "cost", "95%", gap_heading, "method"))


def _print_comparison(comparison: "Comparison", other: str) -> None:
    share = (
        f" ({comparison.difference / comparison.other_cost:+.2%})" if comparison.other_cost else ""
    )
    difference = f"{comparison.difference:+.4f} ±{comparison.half_width:.4f}{share}"
    print()
    print_table([("paired difference", difference)], title=f"Against {other}")


def _print_breakdown(breakdown: "Breakdown") -> None:
    costs = breakdown.repair_cost, breakdown.downtime_cost, breakdown.travel_cost
    shares = breakdown.availability, breakdown.preventive_share
    print()
    print_table(
        [[*(f"{cost:.2f}" for cost in costs), *(f"{share:.1%}" for share in shares)]],
        ("repair", "downtime", "travel", "availability", "preventive repairs"),
        title=f"Parts of the cost ({'exact' if breakdown.exact else 'simulated'})",
    )


def _print_mistakes(mistakes: "tuple[Mistake, ...]") -> None:
    rows = [
        (" ".join(map(str, m.conditions)), m.node, m.action, m.best_action, f"{m.loss:.4f}")
        for m in mistakes
    ]
    print()
    print_table(rows, ("conditions", "node", "does", "should", "loss"), title="Costliest mistakes")
