"""`cbm solve`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import cbm_gym
from cbm_cli.console import print_json, print_table
from cbm_cli.options import InstanceArgument, Json, Overwrite, Threads
from cbm_gym.runtime.atomic import refuse_existing
from cbm_gym.runtime.formatting import format_count


def solve(
    instance: InstanceArgument,
    tolerance: Annotated[float, typer.Option(help="The error allowed in any value.")] = 1e-6,
    precision: Annotated[
        float, typer.Option(help="With signals, stop also at this error, as a share of the cost.")
    ] = 5e-5,
    method: Annotated[str, typer.Option(help="auto, enumeration or counting.")] = "auto",
    out: Annotated[Path | None, typer.Option(help="Save the solution to this file.")] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Keep unfinished work in this file, and resume from it.")
    ] = None,
    cache: Annotated[bool, typer.Option(help="Use the cache of solutions.")] = True,
    threads: Threads = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the exact optimum, with a proven bound on its error."""
    loaded = cbm_gym.load(instance)
    if out:
        refuse_existing(out, overwrite)
    import cbm_solvers  # only now, so that bad input is refused sooner

    options: dict[str, Any] = {"method": method, "cache": cache, "checkpoint": checkpoint}
    options["precision"] = precision
    solution = cbm_solvers.solve(loaded, tolerance, threads=threads, progress=True, **options)
    if out:
        solution.save(out, overwrite=overwrite)
    if as_json:
        figures = {"cost": solution.cost, "error_bound": solution.error_bound}
        print_json({"instance": loaded.name, "states": loaded.num_states, **figures})
        return
    rows = [
        ("states", format_count(loaded.num_states)),
        ("optimal cost" + " per period" * loaded.is_average, f"{solution.cost:.6f}"),
        ("error bound", f"{solution.error_bound:.1e}"),
    ]
    print_table([*rows, ("saved to", out)] if out else rows, title=loaded.name)
