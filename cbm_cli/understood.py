"""What `cbm new` says about the instance that it wrote, so that a misread file shows at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbm_cli.console import print_json, print_table, printable
from cbm_gym import Estimate, Instance
from cbm_gym.model.kinds import by_matrix
from cbm_gym.model.lifetime import mean_time_to_failure
from cbm_gym.process.states import condition_counts


@dataclass
class Understood:
    """How the sources were read, and the settings that got an example value."""

    network: str = "copied"
    labels: Sequence[str] = ()  # of the conditions, from new to failed
    estimate: Estimate | None = None
    defaults: Sequence[str] = ()


def print_understood(instance: Instance, out: Path, understood: Understood, as_json: bool) -> None:
    """Print the columns and units used, the graph's size, and the conditions with their life."""
    lives = by_matrix(instance.assets, mean_time_to_failure)
    trips = [periods for _, _, periods in instance.edges]
    facts: dict[str, Any] = {
        "file": str(out),
        "assets": len(instance.assets),
        "nodes": len(instance.nodes),
        "defaults": understood.defaults,
        "network": understood.network,
        "edges": len(trips),
        "trip_periods": [min(trips), max(trips)] if trips else [],
        "conditions": understood.labels or list(map(str, range(max(condition_counts(instance))))),
        "mean_time_to_failure": [min(lives), max(lives)],
        **variant_facts(instance),
    }
    if estimate := understood.estimate:
        facts |= {"log": estimate.reading, "unobserved": estimate.unobserved}
        for key in ("counts", "pairs", "standard_errors"):
            facts[key] = getattr(estimate, key).tolist()
    if as_json:
        print_json(facts)
        return
    if estimate:
        header = ("condition", "pairs", "chance of leaving it in a period")
        print_table(_certainties(estimate), header, title="Estimated from the log")
        print()
    labels = facts["conditions"]
    life = _span(lives, ",.1f") if math.isfinite(max(lives)) else "infinite: may never fail"
    lines = {
        "network": understood.network,
        "edges": f"{len(trips):,}" + (f", with trips of {_span(trips, ',')}" if trips else ""),
        "log": facts.get("log"),
        "conditions": f"{len(labels):,}; new is {labels[0]}, failed is {labels[-1]}",
        "mean life": life,
        **variant_lines(instance),
    }
    print_table([line for line in lines.items() if line[1]])
    print(printable(f"Wrote {out} (assets: {facts['assets']:,}, nodes: {facts['nodes']:,})."))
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
    starts = instance.starts if len(set(instance.starts)) > 1 else [instance.start]
    hidden = sum(bool(asset.signals) for asset in instance.assets)
    lines = {
        "resources": f"{instance.num_resources}, starting at {', '.join(starts)}",
        "a repair lasts": _span(variant_facts(instance)["repair_periods"], ","),
    }
    lines = lines if instance.has_team_rules else {}
    lines |= {"signals": f"in place of the conditions of {hidden:,} assets"} if hidden else {}
    return lines | ({"objective": "average cost per period"} if instance.is_average else {})


def _span(periods: Sequence[float], form: str) -> str:
    span = " to ".join(dict.fromkeys(format(end, form) for end in (min(periods), max(periods))))
    return f"{span} period{'s' * (span != '1')}"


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
        lines.append(
            f"  {x}: {estimate.pairs[x].tolist()}; {label!r} is left with chance {leaving}"
        )
    return "\n".join(lines)
