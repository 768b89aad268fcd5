"""`cbm list` and `cbm show`."""

import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cbm_cli.console import print_json, print_problem, print_table, printable
from cbm_cli.options import InstanceArgument, Json
from cbm_cli.understood import variant_facts, variant_lines
from cbm_gym import BUILT_IN, Instance, InstanceWarning, load
from cbm_gym.instances.catalog import TIERS
from cbm_gym.instances.registration import environment_id
from cbm_gym.model.kinds import asset_kind, by_matrix, groups
from cbm_gym.model.lifetime import mean_time_to_failure
from cbm_gym.runtime.formatting import format_bytes, format_count

if TYPE_CHECKING:
    from cbm_solvers.exact.solving import Outlook

_SOLVABLE = {
    "enumerable": "enumerable",
    "countable": "countable",
    "neither": "neither enumerable nor countable, so scores are against a lower bound",
}
_MOST_ROWS = 20
_MOST_DIGITS = 4000  # Python's own JSON reader refuses much longer integers


def list_instances(as_json: Json = False) -> None:
    """List the built-in instances."""
    instances = {name: load(name) for name in BUILT_IN}
    tiers = {name: tier for tier, names in TIERS.items() for name in names}
    facts = [
        {
            "name": name,
            "tier": tiers[name],
            "assets": len(instance.assets),
            "nodes": len(instance.nodes),
            "resources": instance.num_resources,
            "longest_repair": instance.longest_repair,
            "states": instance.num_states if as_json else format_count(instance.num_states),
            "discount": instance.discount,
            "id": environment_id(name),
        }
        for name, instance in instances.items()
    ]
    if as_json:
        print_json(facts)
    else:
        header = [key for key in facts[0] if key not in ("resources", "longest_repair")]  # too wide
        print_table([[fact[key] for key in header] for fact in facts], header)


def show(instance: InstanceArgument, as_json: Json = False) -> None:
    """Show how an instance is understood: sizes, memory to solve it, assets and warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InstanceWarning)
        loaded = load(instance)
    notices = [str(warning.message) for warning in caught]

    from cbm_solvers.exact.solving import outlook  # only now, so that a refusal need not wait
    from cbm_solvers.runtime.memory import available_memory

    exact, available = outlook(loaded), available_memory()
    kinds = _kinds_of_asset(loaded)
    if as_json:
        print_json(
            {
                "name": loaded.name,
                "description": loaded.description,
                "assets": len(loaded.assets),
                "nodes": len(loaded.nodes),
                "edges": len(loaded.edges),
                "actions": loaded.num_actions,
                "states": _json_count(loaded.num_states),
                "discount": loaded.discount,
                "travel": loaded.travel,
                "start": loaded.start,
                **variant_facts(loaded),
                "solvable": exact.solvable,
                "counted_states": _json_count(exact.counted_states),
                "memory_needed": _json_count(exact.memory),
                "memory_available": available,
                "asset_kinds": kinds,
                "fingerprint": loaded.fingerprint,
                "warnings": notices,
            }
        )
    else:
        title = ": ".join(filter(None, [loaded.name or instance, loaded.description]))
        print(printable(textwrap.fill(title[:2000], 100)), end="\n\n")
        print_table(_overview(loaded, exact, available))
        print()
        _print_kinds(
            kinds, [key for key in ("repair_periods", "signals") if key in loaded.variants]
        )
    for notice in notices:
        print_problem("warning", notice)


def _json_count(count: int) -> int | str:
    return count if count < 10**_MOST_DIGITS else format_count(count)


def _overview(instance: Instance, exact: "Outlook", available: int) -> list[tuple[str, str]]:
    on_trips = sum(periods - 1 for _, _, periods in instance.edges)
    worn = sum(asset.condition > 0 for asset in instance.assets)
    needed, team = exact.memory, instance.num_resources > 1
    bracketed = instance.has_signals and exact.solvable != "neither"
    verdict = "fits in" if needed <= available else "too much for"
    return [
        ("assets", f"{len(instance.assets):,}"),
        (
            "nodes",
            f"{len(instance.nodes):,}" + (f", {on_trips:,} of them on trips" if on_trips else ""),
        ),
        ("edges", f"{len(instance.edges):,}"),
        *variant_lines(instance).items(),
        ("actions", f"{instance.num_actions:,}" + " for each resource" * team),
        ("states", format_count(instance.num_states)),
        *_fewer_states(instance, exact.counted_states),
        ("exact optimum", _SOLVABLE[exact.solvable] + " (bracketed)" * bracketed),
        *[("discount", f"{instance.discount:.12g}")] * (not instance.is_average),
        ("travel cost", f"{instance.travel:g} per period"),
        (
            "start",
            f"at {instance.start}, " * (not instance.has_team_rules)
            + (f"{worn:,} of the assets worn" if worn else "all assets new"),
        ),
        (
            "memory to solve" + " with full sight" * instance.has_signals,
            f"{format_bytes(needed)}; {verdict} the {format_bytes(available)} available",
        ),
    ]


def _fewer_states(instance: Instance, count: int) -> list[tuple[str, str]]:
    if not instance.has_team_rules:
        counted = format_count(count) if count < instance.num_states else "no twins"
        return [] if instance.variants else [("with twins counted", counted)]
    possible = " that can occur" * (instance.longest_repair > 1)
    unordered = ", with the resources interchangeable" * (instance.num_resources > 1)
    return [("states to solve", format_count(count) + possible + unordered)]


def _kinds_of_asset(instance: Instance) -> list[dict[str, Any]]:
    """The assets, grouped where they differ only in their node and starting condition."""
    assets, lifetimes = instance.assets, by_matrix(instance.assets, mean_time_to_failure)
    return [
        {
            "nodes": [assets[i].node for i in alike],
            "conditions": assets[alike[0]].failed + 1,
            "repair": assets[alike[0]].repair,
            "repair_periods": assets[alike[0]].durations,
            "signals": assets[alike[0]].shows,
            "downtime": assets[alike[0]].downtime,
            "mean_time_to_failure": lifetimes[alike[0]],
        }
        for alike in groups(assets, asset_kind)
    ]


def _print_kinds(kinds: Sequence[dict[str, Any]], more: list[str]) -> None:
    rows = [
        (
            _first_few(kind["nodes"], 4),
            kind["conditions"],
            _first_few([f"{cost:g}" for cost in kind["repair"]], 8),
            *(_first_few(list(map(str, kind[key])), 8) for key in more),
            f"{kind['downtime']:g}",
            _periods(kind["mean_time_to_failure"]),
        )
        for kind in kinds[:_MOST_ROWS]
    ]
    repair = ["repair", *(key.replace("_", " ") for key in more)]
    print_table(rows, ("assets at", "conditions", *repair, "downtime", "mean time to failure"))
    if len(kinds) > _MOST_ROWS:
        print(f"and {len(kinds) - _MOST_ROWS:,} more kinds of asset; --json lists them all")


def _periods(mean: float) -> str:
    return f"{mean:,.1f} periods" if math.isfinite(mean) else "infinite: may never fail"


def _first_few(words: Sequence[str], most: int) -> str:
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
