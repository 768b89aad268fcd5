"""`cbm solve` and `cbm bound`. The solvers are imported late, so that bad input is refused soon."""

from decimal import ROUND_FLOOR, Context
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cbm_cli.console import print_json, print_problem, print_table
from cbm_cli.options import InstanceArgument, Json, Overwrite, Threads
from cbm_gym.instances.catalog import load
from cbm_gym.instances.references import published_bound
from cbm_gym.runtime.atomic import refuse_existing
from cbm_gym.runtime.formatting import format_count

Cache = Annotated[bool, Option(help="Reuse and keep results on disk.")]


def solve(
    instance: InstanceArgument,
    tolerance: Annotated[float, Option(help="The error allowed in any value.")] = 1e-6,
    precision: Annotated[
        float, Option(help="With signals, stop also at this error, as a share of the cost.")
    ] = 5e-5,
    method: Annotated[str, Option(help="auto, enumeration or counting.")] = "auto",
    out: Annotated[Path | None, Option(help="Save the solution to this file.")] = None,
    checkpoint: Annotated[
        Path | None, Option(help="Keep unfinished work in this file, and resume from it.")
    ] = None,
    cache: Cache = True,
    threads: Threads = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the exact optimum, with a proven bound on its error."""
    loaded = load(instance)
    if out:
        refuse_existing(out, overwrite)
    import cbm_solvers

    how: dict[str, Any] = {"method": method, "precision": precision, "checkpoint": checkpoint}
    found = cbm_solvers.solve(loaded, tolerance, cache=cache, threads=threads, progress=True, **how)
    if out:
        found.save(out, overwrite=overwrite)
    if as_json:
        figures = {"cost": found.cost, "error_bound": found.error_bound}
        return print_json({"instance": loaded.name, "states": loaded.num_states, **figures})
    rows = [
        ("states", format_count(loaded.num_states)),
        ("optimal cost per period" if loaded.is_average else "optimal cost", f"{found.cost:.6f}"),
        ("error bound", f"{found.error_bound:.1e}"),
    ]
    print_table([*rows, ("saved to", out)] if out else rows, title=loaded.name)


def bound(
    instance: InstanceArgument,
    seconds: Annotated[
        float | None, Option(help="The time budget. More gives a higher bound.", show_default="20")
    ] = None,
    group_size: Annotated[
        int | None,
        Option(min=1, help="The most assets to solve together.", show_default="what fits"),
    ] = None,
    most_worn: Annotated[
        int | None, Option(min=1, help="Track at most so many worn assets, however long it takes.")
    ] = None,
    cache: Cache = True,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Prove a cost that no policy can beat, on an instance of any size."""
    loaded = load(instance)
    from cbm_solvers.bounds.bounding import CUT_SHORT, DEFAULT_SECONDS, find_bound
    from cbm_solvers.runtime.threads import using_threads

    seconds = DEFAULT_SECONDS if seconds is None else seconds
    published = published_bound(loaded.fingerprint)
    with using_threads(threads):
        found = find_bound(loaded, seconds, group_size, most_worn, cache, progress=True)
    if loaded.has_signals:
        found["method"] = f"with the conditions fully observable: {found['method']}"
    if not found["finished"]:
        print_problem("warning", CUT_SHORT)
    if as_json:
        given: dict[str, object] = {"seconds": None if most_worn else seconds}
        given |= {"published": published._asdict() if published else None}
        return print_json({"instance": loaded.name, **found, **given})
    rounded_down = Context(prec=7, rounding=ROUND_FLOOR).create_decimal(found["lower_bound"])
    lines = {"lower bound": rounded_down, "method": found["method"]}
    if not most_worn:
        lines["budget"] = f"{seconds:g} s"
    if published:
        lines["published"] = f"{published.value}, by {published.command}"
    print_table(lines.items(), title=loaded.name)
