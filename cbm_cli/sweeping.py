"""`cbm sweep`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cbm_gym
from cbm_cli.console import print_json, print_table
from cbm_cli.options import InstanceArgument, Json, Overwrite, Precision, Seed, Threads
from cbm_gym import InputError, Instance
from cbm_gym.files.spreadsheet import csv_text
from cbm_gym.runtime.atomic import refuse_existing, write_text

if TYPE_CHECKING:
    from cbm_solvers import Score
    from cbm_solvers.analysis import Sweep
    from cbm_solvers.analysis.sensitivity import PolicyMaker

_VARY = "travel or discount (set), or downtime, repair or deterioration (multiplied)."
_POLICY = "As for cbm score; may be repeated. The plot shows the behaviour of the first."


def sweep(
    instance: InstanceArgument,
    vary: Annotated[str, typer.Option(help=_VARY)] = "travel",
    values: Annotated[
        str | None, typer.Option(help="Such as 0,0.5,2.", show_default="around the instance's own")
    ] = None,
    policy: Annotated[
        list[str] | None, typer.Option(help=_POLICY, show_default="optimal and the heuristics")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Write every figure to this CSV file.")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="A PNG, SVG or PDF file.", show_default="a PNG beside --out")
    ] = None,
    precision: Precision = 0.005,
    seed: Seed = 0,
    threads: Threads = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Vary one parameter, and see how costs, behaviour and the heuristics' gaps answer."""
    from cbm_solvers import analysis, figures
    from cbm_solvers.figures.saving import format_of
    from cbm_solvers.runtime.threads import using_threads

    loaded, numbers = cbm_gym.load(instance), None if values is None else _numbers(values)
    if out and out.suffix.lower() != ".csv":
        raise InputError(f"--out: {out}: must end in .csv")
    plot = plot or (out and out.with_suffix(".png"))
    if plot:
        format_of(plot)
    written = [path for path in (out, plot) if path]
    for path in written:
        refuse_existing(path, overwrite)
    makers = {name: _maker(name, loaded) for name in policy} if policy else None
    with using_threads(threads):
        found = analysis.sweep(
            loaded, vary, numbers, policies=makers, precision=precision, seed=seed, progress=True
        )
    rows = found.rows()
    if out:
        table = csv_text(list(rows[0]), [list(row.values()) for row in rows])
        write_text(out, table, overwrite=overwrite)
    if plot:
        figures.save(figures.plot_sweep(found), plot, overwrite=overwrite)
    if as_json:
        print_json(rows)
        return
    _print_sweep(found)
    if written:
        print()
        print_table([("saved to", path) for path in written])


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--values: must be numbers with commas between, not {text!r}") from None


def _maker(name: str, instance: Instance) -> "PolicyMaker":
    """Baselines and code are made afresh for each value. A trained agent stays as it is."""
    from cbm_training.runs.resolve import kind_of, resolve_policy

    if kind_of(name) in ("baseline", "code"):
        return partial(resolve_policy, name)
    agent = resolve_policy(name, instance)
    return lambda varied: agent


def _print_sweep(found: "Sweep") -> None:
    from cbm_solvers.analysis.sensitivity import MEANINGS
    from cbm_solvers.scoring.results import format_gap

    meaning, rows = MEANINGS[found.parameter], found.rows()
    first = [row for row in rows if row["policy"] == rows[0]["policy"]]
    costs = ("cost", "repair_cost", "downtime_cost", "travel_cost")
    shares = ("availability", "idle_share", "travel_share", "repair_share", "preventive_share")
    headings = "cost repair downtime travel available idling travelling repairing preventive"
    print_table(
        [
            (f"{r['value']:g}", *(f"{r[c]:.2f}" for c in costs), *(f"{r[s]:.1%}" for s in shares))
            for r in first
        ],
        (found.parameter, *headings.split()),
        title=f"{rows[0]['policy']}, by {meaning}",
    )
    bounded = any(row["reference_kind"] == "lower_bound" for row in rows)

    def gap(score: "Score") -> str:
        noisy = score.half_width and score.reference and not bounded
        return format_gap(score) + (f" ±{score.half_width / score.reference:.2%}" if noisy else "")

    gaps = [map(gap, scores) for scores in found.scores.values()]
    print()
    print_table(
        zip([f"{value:g}" for value in found.values], *gaps, strict=True),
        (found.parameter, *found.scores),
        title="At most this far from optimal" if bounded else "Gap to the optimum",
    )
