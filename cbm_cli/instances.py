"""`cbm list` and `cbm show`."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from cbm_cli.console import print_json, print_problem, print_table, printable
from cbm_cli.options import InstanceArgument, Json
from cbm_cli.understood import variant_facts, variant_lines
from cbm_gym import Instance, InstanceWarning, load
from cbm_gym.instances import references
from cbm_gym.instances.catalog import TIERS, environment_id
from cbm_gym.model.errors import first_few
from cbm_gym.model.kinds import asset_kind, groups, mean_lives
from cbm_gym.runtime.formatting import format_bytes, format_count

_MOST_ROWS = 20
_NO_OPTIMUM = "neither enumerable nor countable, so scores are against a lower bound"
_LONGEST_BOUND = 1800  # seconds
_MOST_DIGITS = 4000  # Python's own JSON reader refuses much longer integers


def list_instances(as_json: Json = False) -> None:
    """List the built-in instances, with each optimum, or else its bound and the best known cost."""
    listed: list[dict[str, Any]] = [
        {"name": name, "tier": tier, **_sizes(load(name)), "id": environment_id(name)}
        | _references(load(name).fingerprint)
        for tier, names in TIERS.items()
        for name in names
    ]
    if as_json:
        return print_json(listed)
    header = ("name", "tier", "assets", "nodes", "states", "optimum", "id")
    for facts in listed:
        optimum, low, high = (facts[key] for key in ("optimum", "lower_bound", "best_known"))
        facts["optimum"] = f"{optimum:.4g}" if optimum else f"{low} to {high}"
        facts["states"] = format_count(facts["states"])
    print_table([[facts[key] for key in header] for facts in listed], header)
    print("A range goes from a proven bound to the simulated cost of the best known policy.")


def show(instance: InstanceArgument, as_json: Json = False) -> None:
    """Show how an instance is understood: sizes, memory to solve it, assets and warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InstanceWarning)
        loaded = load(instance)
    notices = [str(warning.message) for warning in caught]

    from cbm_solvers.exact.choosing import outlook  # only now, so that a refusal need not wait
    from cbm_solvers.runtime.memory import available_memory

    exact, available, kinds = outlook(loaded), available_memory(), _kinds_of_asset(loaded)
    if as_json:
        facts = {
            "name": loaded.name,
            "description": loaded.description,
            **_sizes(loaded),
            "edges": len(loaded.edges),
            "actions": loaded.num_actions,
            "travel": loaded.travel,
            "start": loaded.start,
            **variant_facts(loaded),
            "solvable": exact.solvable,
            "tight_bound": _tight_bound(loaded) if exact.solvable == "neither" else None,
            "counted_states": _json_count(exact.counted_states),
            "memory_needed": _json_count(exact.memory),
            "memory_available": available,
        }
        more = {"asset_kinds": kinds, "fingerprint": loaded.fingerprint, "warnings": notices}
        print_json(facts | more)
    else:
        title = ": ".join(filter(None, [loaded.name or instance, loaded.description]))
        print(printable(textwrap.fill(title[:2000], 100)))
        print_table(_overview(loaded, *exact, available), apart=True)
        _print_kinds(kinds, loaded.variants)
    for notice in notices:
        print_problem("warning", notice)


def _sizes(instance: Instance) -> dict[str, Any]:
    return {
        "assets": len(instance.assets),
        "nodes": len(instance.nodes),
        "resources": instance.num_resources,
        "longest_repair": instance.longest_repair,
        "states": _json_count(instance.num_states),
        "discount": instance.discount,
    }


def _references(fingerprint: str) -> dict[str, float | None]:
    bound, best = references.published_bound(fingerprint), references.best_known(fingerprint)
    return {
        "optimum": references.published_optimum(fingerprint),
        "lower_bound": bound.value if bound else None,
        "best_known": best.cost if best else None,
    }


def _json_count(count: int) -> int | str:
    return count if count < 10**_MOST_DIGITS else format_count(count)


def _overview(
    instance: Instance, solvable: str, counted: int, needed: int, available: int
) -> Iterator[tuple[str, str]]:
    nodes, team = f"{len(instance.nodes):,}", instance.num_resources > 1
    on_trips = sum(periods - 1 for _, _, periods in instance.edges)
    yield "assets", f"{len(instance.assets):,}"
    yield "nodes", f"{nodes}, {on_trips:,} of them on trips" if on_trips else nodes
    yield "edges", f"{len(instance.edges):,}"
    yield from variant_lines(instance).items()
    yield "actions", f"{instance.num_actions:,}" + (" for each resource" if team else "")
    yield "states", format_count(instance.num_states)
    if instance.has_team_rules:
        possible = " that can occur" if instance.longest_repair > 1 else ""
        unordered = ", with the resources interchangeable" if team else ""
        yield "states to solve", format_count(counted) + possible + unordered
    elif not instance.variants:
        has_twins = counted < instance.num_states
        yield "with twins counted", format_count(counted) if has_twins else "no twins"
    if solvable == "neither":
        yield "exact optimum", _NO_OPTIMUM
        yield "lower bound", _about_the_bound(instance)
    else:
        yield "exact optimum", f"{solvable} (bracketed)" if instance.has_signals else solvable
    if not instance.is_average:
        yield "discount", f"{instance.discount:.12g}"
    yield "travel cost", f"{instance.travel:g} per period"
    worn = sum(asset.condition > 0 for asset in instance.assets)
    wear = f"{worn:,} of the assets worn" if worn else "all assets new"
    yield "start", wear if instance.has_team_rules else f"at {instance.start}, {wear}"
    heading = "memory to solve if fully observable" if instance.has_signals else "memory to solve"
    verdict = "fits in" if needed <= available else "too much for"
    yield heading, f"{format_bytes(needed)}; {verdict} the {format_bytes(available)} available"


def _tight_bound(instance: Instance) -> dict[str, Any] | None:
    """If the fleet is quiet enough: the worn assets to track, and whether the default does."""
    from cbm_solvers.bounds.bounding import DEFAULT_SECONDS
    from cbm_solvers.bounds.worn.search import tight_most_worn

    if not instance.variants and (most_worn := tight_most_worn(instance, _LONGEST_BOUND)):
        by_default = tight_most_worn(instance, DEFAULT_SECONDS) > 0
        return {"most_worn": most_worn, "by_default": by_default}
    return None


def _about_the_bound(instance: Instance) -> str:
    _, bound, best = _references(instance.fingerprint).values()
    if bound:
        return f"{bound}, published" + (f"; the best known cost is {best}" if best else "")
    if not (tight := _tight_bound(instance)):
        return "can be loose"
    if tight["by_default"]:
        return "likely within 3% of the optimum, as the fleet is quiet"
    return f"can be loose in scores; cbm bound --most-worn {tight['most_worn']} is likely within 3%"


def _kinds_of_asset(instance: Instance) -> list[dict[str, Any]]:
    """The assets, grouped where they differ only in their node and starting condition."""
    assets, lifetimes = instance.assets, mean_lives(instance.assets)
    return [
        {
            "nodes": [assets[i].node for i in (first, *others)],
            "conditions": assets[first].failed + 1,
            "repair": assets[first].repair,
            "repair_periods": assets[first].durations,
            "signals": assets[first].shows,
            "downtime": assets[first].downtime,
            "mean_time_to_failure": lifetimes[first],
        }
        for first, *others in groups(assets, asset_kind)
    ]


def _print_kinds(kinds: Sequence[dict[str, Any]], variants: Sequence[str]) -> None:
    lists, rows = ["repair", *(key for key in ("repair_periods", "signals") if key in variants)], []
    for kind in kinds[:_MOST_ROWS]:
        listed = [first_few([f"{number:g}" for number in kind[key]], 8) for key in lists]
        mean, nodes = kind["mean_time_to_failure"], first_few(kind["nodes"], 4)
        life = f"{mean:,.1f} periods" if math.isfinite(mean) else "infinite: may never fail"
        rows.append((nodes, kind["conditions"], *listed, f"{kind['downtime']:g}", life))
    header = "assets at", "conditions", *lists, "downtime", "mean time to failure"
    print_table(rows, [heading.replace("_", " ") for heading in header], apart=True)
    if len(kinds) > _MOST_ROWS:
        print(f"and {len(kinds) - _MOST_ROWS:,} more kinds of asset; --json lists them all")
