"""`cbm score`, and the tables of scores that other commands print too."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cbm_cli.console import print_json, print_table
from cbm_cli.options import InstanceArgument, Json, Precision, Seed, Threads
from cbm_gym import load

if TYPE_CHECKING:
    from cbm_solvers import Score

_POLICY = "A baseline's name, pretrained, generalist, an agent's folder, or module:name."
_AGAINST = "Another policy for a paired comparison, or none."
_MISTAKES_SHOWN = 5


def score(
    instance: InstanceArgument,
    policy: Annotated[str, Option(help=_POLICY)] = "index",
    against: Annotated[
        str | None, Option(help=_AGAINST, show_default="the best known, where there is no optimum")
    ] = None,
    method: Annotated[str, Option(help="auto, exact, regret or simulation.")] = "auto",
    precision: Precision = 0.005,
    episodes: Annotated[int | None, Option(help="Or simulate this many episodes.")] = None,
    seed: Seed = 0,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Say what a policy costs, and how far from optimal it is."""
    loaded = load(instance)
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
        named = {"instance": loaded.name, "policy": policy}
        return print_json(named | result.to_dict() | {"against": paired})
    print_scores({policy: result})
    if comparison:
        difference = f"{comparison.difference:+.4f} ±{comparison.half_width:.4f}"
        if comparison.other_cost:
            difference += f" ({comparison.difference / comparison.other_cost:+.2%})"
        print_table([("paired difference", difference)], title=f"Against {label}", apart=True)
    _print_details(result)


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


def _print_details(result: "Score") -> None:
    if parts := result.breakdown:
        row = [f"{parts.repair_cost:.2f}", f"{parts.downtime_cost:.2f}", f"{parts.travel_cost:.2f}"]
        row += [f"{parts.availability:.1%}", f"{parts.preventive_share:.1%}"]
        header = "repair", "downtime", "travel", "availability", "preventive repairs"
        title = f"Parts of the cost ({'exact' if parts.exact else 'simulated'})"
        print_table([row], header, title, apart=True)
    if rows := [
        (" ".join(map(str, m.conditions)), m.node, m.action, m.best_action, f"{m.loss:.4f}")
        for m in result.mistakes[:_MISTAKES_SHOWN]
    ]:
        header = "conditions", "node", "does", "should", "loss"
        print_table(rows, header, "Costliest mistakes", apart=True)
