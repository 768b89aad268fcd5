"""`cbm bound`."""

from decimal import ROUND_FLOOR, Context
from typing import Annotated

import typer

from cbm_cli.console import print_json, print_problem, print_table
from cbm_cli.options import InstanceArgument, Json, Threads
from cbm_gym import load
from cbm_gym.instances.catalog import published_bound


def bound(
    instance: InstanceArgument,
    seconds: Annotated[
        float | None,
        typer.Option(help="The time budget. More gives a higher bound.", show_default="20"),
    ] = None,
    group_size: Annotated[
        int | None,
        typer.Option(min=1, help="The most assets to solve together.", show_default="what fits"),
    ] = None,
    cache: Annotated[bool, typer.Option(help="Reuse and keep results on disk.")] = True,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Prove a cost that no policy can beat, on an instance of any size."""
    from cbm_solvers.bounds.bounding import CUT_SHORT, DEFAULT_SECONDS, find_bound

    loaded = load(instance)
    seconds = DEFAULT_SECONDS if seconds is None else seconds
    found = find_bound(loaded, seconds, group_size, cache=cache, threads=threads, progress=True)
    if not found.finished:
        print_problem("warning", CUT_SHORT)
    published = published_bound(loaded)
    if as_json:
        print_json(
            {
                "instance": loaded.name,
                "lower_bound": found.value,
                "method": found.method,
                "seconds": seconds,
                "finished": found.finished,
                "published": published._asdict() if published else None,
            }
        )
        return
    rounded_down = Context(prec=7, rounding=ROUND_FLOOR).create_decimal(found.value)
    rows = [("lower bound", rounded_down), ("method", found.method), ("budget", f"{seconds:g} s")]
    if published:
        rows.append(("published", f"{published.value}, by {published.command}"))
    print_table(rows, title=loaded.name)
