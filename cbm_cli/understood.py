"""What `cbm new` says about the instance that it wrote, so that a misread file shows at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cbm_cli.console import print_json, print_table, printable
from cbm_gym import Estimate, Instance
from cbm_gym.model.kinds import mean_lives
from cbm_gym.process.states import condition_counts


@dataclass
class Understood:
    """How the sources were read, and the settings that got an example value."""

    network: str = "copied"
    labels: Sequence[str] = ()  # of the conditions, from new to failed
    estimate: Estimate | None = None
    defaults: list[str] = field(default_factory=list)


def print_understood(instance: Instance, out: Path, understood: Understood, as_json: bool) -> None:
    """Print the columns and units used, the graph's size, and the conditions with their life."""
    lives = mean_lives(instance.assets)
    trips = [periods for _, _, periods in instance.edges]
    labels = understood.labels or list(map(str, range(max(condition_counts(instance)))))
    estimate = understood.estimate
    if as_json:
        facts = {
            "file": str(out),
            "assets": len(instance.assets),
            "nodes": len(instance.nodes),
            "defaults": understood.defaults,
            "network": understood.network,
            "edges": len(trips),
            "trip_periods": [min(trips), max(trips)] if trips else [],
            "conditions": labels,
            "mean_time_to_failure": [min(lives), max(lives)],
        } | variant_facts(instance)
        if estimate:
            facts |= {"log": estimate.reading, "unobserved": estimate.unobserved}
            for key in ("counts", "pairs", "standard_errors"):
                facts[key] = getattr(estimate, key).tolist()
        return print_json(facts)

    lines = {"network": understood.network, "edges": f"{len(trips):,}"}
    if trips:
        lines["edges"] += f", with trips of {_span(trips, ',')}"
    if estimate:
        header = ("condition", "pairs", "chance of leaving it in a period")
        print_table(_certainties(estimate), header, title="Estimated from the log")
        print()
        lines["log"] = estimate.reading
    lines["conditions"] = f"{len(labels):,}; new is {labels[0]}, failed is {labels[-1]}"
    lines["mean life"] = "infinite: may never fail" if math.inf in lives else _span(lives, ",.1f")
    print_table((lines | variant_lines(instance)).items())
    counts = f"assets: {len(instance.assets):,}, nodes: {len(instance.nodes):,}"
    print(printable(f"Wrote {out} ({counts})."))
    if understood.defaults:
        print(f"These have example values, for you to edit: {', '.join(understood.defaults)}.")


def variant_facts(instance: Instance) -> dict[str, Any]:
    """The resources, the shortest and longest repair, and the other variants, for JSON."""
    shortest = min(min(asset.durations) for asset in instance.assets)
    return {
        "resources": instance.num_resources,
        "starts": instance.starts,
        "repair_periods": [shortest, instance.longest_repair],
        "signals": instance.has_signals,
        "objective": instance.objective,
    }


def variant_lines(instance: Instance) -> dict[str, str]:
    """The same in words, unless they are as in the article's model."""
    lines = {}
    if instance.has_team_rules:
        starts = instance.starts if len(set(instance.starts)) > 1 else [instance.start]
        lines["resources"] = f"{instance.num_resources}, starting at {', '.join(starts)}"
        lines["a repair lasts"] = _span(variant_facts(instance)["repair_periods"], ",")
    if hidden := sum(bool(asset.signals) for asset in instance.assets):
        lines["signals"] = f"in place of the conditions of {hidden:,} assets"
    if instance.is_average:
        lines["objective"] = "average cost per period"
    return lines


def _span(periods: Sequence[float], form: str) -> str:
    span = " to ".join(dict.fromkeys(format(end, form) for end in (min(periods), max(periods))))
    return "1 period" if span == "1" else f"{span} periods"


def _certainties(estimate: Estimate) -> list[tuple[str, int, str]]:
    rows = []
    for x, label in enumerate(estimate.labels):
        leaving, error = 1 - estimate.deterioration[x, x], estimate.standard_errors[x, x]
        if x in estimate.unobserved:
            certainty = "assumed: never observed"
        else:
            certainty = "no standard error" if math.isnan(error) else f"standard error {error:.2g}"
        rows.append((label, int(estimate.pairs[x].sum()), f"{leaving:.3g} ({certainty})"))
    return rows


def evidence_note(estimate: Estimate) -> str:
    """A comment for the instance file, on what each row of the matrix rests on."""
    lines = ["Estimated from inspections. For each row, the pairs by their second condition:"]
    for x, (label, _, leaving) in enumerate(_certainties(estimate)):
        pairs = estimate.pairs[x].tolist()
        lines.append(f"  {x}: {pairs}; {label!r} is left with chance {leaving}")
    return "\n".join(lines)
