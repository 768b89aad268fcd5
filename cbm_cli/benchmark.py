"""`cbm benchmark`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cbm_cli.console import print_json, print_table, printable
from cbm_cli.options import Json, Precision
from cbm_cli.training import Changes, CurvePoints, Minutes, Steps, TrainingThreads, parse_changes
from cbm_gym import InputError

if TYPE_CHECKING:
    from cbm_training.benchmark import Record

_AGENTS = (
    "Separated by commas: agents to train, baselines, pretrained, generalist, agents' folders, "
    "module:name."
)
_OVERWRITE = "Repeat finished runs that were made with other arguments or files."


def benchmark(
    instances: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="INSTANCES", help="Built-in names or files; none to summarise only."
        ),
    ] = None,
    agents: Annotated[list[str] | None, typer.Option("--agents", "--agent", help=_AGENTS)] = None,
    seeds: Annotated[str, typer.Option(help="Separated by commas, such as 0,1,2.")] = "0",
    out: Annotated[Path, typer.Option(help="The folder of records.")] = Path("runs/benchmark"),
    steps: Steps = None,
    minutes: Minutes = None,
    changes: Changes = None,
    precision: Precision = 0.005,
    keep_agents: Annotated[
        bool, typer.Option("--keep-agents", help="Save trained agents under agents/ in the folder.")
    ] = False,
    curve_points: CurvePoints = 0,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local runs at a time.", show_default="one per core")
    ] = None,
    threads: TrainingThreads = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help=_OVERWRITE)] = False,
    as_json: Json = False,
) -> None:
    """Run instances × agents × seeds, skipping finished runs. Exit code 1 if a run fails."""
    from cbm_training.benchmark import run_benchmark, summarize

    records = []
    if instances or agents:
        records = run_benchmark(
            instances or (),
            _split(agents or ()),
            out,
            seeds=_parse_seeds(seeds),
            steps=steps,
            minutes=minutes,
            settings=parse_changes(changes),
            precision=precision,
            keep_agents=keep_agents,
            curve_points=curve_points,
            workers=workers,
            threads=threads,
            scheduler=scheduler,
            overwrite=overwrite,
            on_record=_announce,
        )
    summary = summarize(out)
    summary.write(out)
    if as_json:
        print_json({"folder": str(out), **summary.to_dict()})
    else:
        for title, header, rows in summary.tables():
            print_table(rows, header, title)
            print()
        print(printable(f"Records and summary: {out}"))
    if any(record.score is None for record in records):
        raise typer.Exit(1)


def _split(lists: Sequence[str]) -> list[str]:
    return [item.strip() for text in lists for item in text.split(",") if item.strip()]


def _parse_seeds(text: str) -> list[int]:
    if not all(item.isdecimal() for item in _split([text])):
        raise InputError(f"--seeds: must be whole numbers separated by commas, not {text!r}")
    return [int(item) for item in _split([text])]


def _announce(record: "Record", left: int) -> None:
    result = f"cost {record.score.cost:.6g}" if record.score else "failed"
    print(printable(f"{record.run}: {result}; {left} to go"), file=sys.stderr)
