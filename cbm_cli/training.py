"""`cbm train` and `cbm benchmark`."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from cbm_cli.console import print_json, print_table, printable
from cbm_cli.options import InstanceArgument, Json, Overwrite, Precision, Seed
from cbm_cli.scoring import print_scores
from cbm_gym import InputError, load

Steps = Annotated[
    int | None, Option(min=1, help="Periods to train for.", show_default="the agent's own")
]
Minutes = Annotated[float | None, Option(help="Minutes to train for.")]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change one of the agent's settings."),
]
CurvePoints = Annotated[int, Option(min=0, help="True scores to log during training.")]
TrainingThreads = Annotated[int, Option(min=1, help="Threads for a run's training.")]

# Spelt out, so that the command starts without importing the table. A test holds it to that.
_AGENTS = "ppo, dqn, graph-ppo, policy-iteration, recurrent-ppo or belief-ppo."
_BASELINES_SHOWN = ("random", "reactive", "threshold", "index")

if TYPE_CHECKING:
    from cbm_training.benchmark import Record

_ENTRANTS = (
    "Separated by commas: agents to train, baselines, pretrained, generalist, agents' folders, "
    "module:name."
)
_OVERWRITE = "Repeat finished runs that were made with other arguments or files."


def train(
    instance: InstanceArgument,
    agent: Annotated[str, Option(help=_AGENTS)] = "ppo",
    seed: Seed = 0,
    steps: Steps = None,
    minutes: Minutes = None,
    out: Annotated[
        Path | None, Option(help="The run's folder.", show_default="a new one under runs/")
    ] = None,
    changes: Changes = None,
    curve_points: CurvePoints = 5,
    precision: Precision = 0.005,
    threads: TrainingThreads = 1,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train an agent, and say how far from optimal it is. The same command resumes a run."""
    import cbm_solvers
    import cbm_training
    from cbm_solvers.scoring.estimation import Goal
    from cbm_training.runs.run import training_run

    loaded, settings = load(instance), parse_changes(changes)
    Goal(precision, None, seed)  # refuses a bad precision now, and not after the training
    run = training_run(loaded, agent, seed, settings, steps=steps, minutes=minutes)
    if out is None:
        from cbm_training.runs.run_folder import default_folder

        out = default_folder(loaded.name or Path(instance).stem, run)
    try:
        trained = cbm_training.train(
            instance,
            agent,
            seed=seed,
            steps=steps,
            minutes=minutes,
            out=out,
            settings=settings,
            curve_points=curve_points,
            overwrite=overwrite,
            threads=threads,
            progress=True,
        )
    except KeyboardInterrupt:
        print(printable(f"\nstopped; the same command resumes from {out}"), file=sys.stderr)
        raise
    used = {"steps": trained.manifest.steps, "seconds": trained.manifest.seconds}
    saved = f"for {used['steps']:,} steps in {used['seconds']:.0f} s; saved in {out}"
    print(printable(f"trained {trained.manifest.plan.learner} {saved}"), file=sys.stderr)

    options: dict[str, Any] = {"precision": precision, "progress": True}
    score = cbm_solvers.score(trained, loaded, details=as_json, **options)
    if as_json:
        names = {"instance": loaded.name, "agent": agent, "seed": seed, "folder": str(out)}
        print_json(names | used | score.to_dict())
        return
    scores = {}
    for name in _BASELINES_SHOWN:
        policy = cbm_solvers.baseline(name, loaded, progress=True)
        scores[name] = cbm_solvers.score(policy, loaded, details=False, **options)
    print_scores(scores | {f"{agent} (trained)": score})


def parse_changes(changes: Sequence[str] | None) -> dict[str, Any]:
    """Settings from KEY=VALUE, where a value is JSON or else text."""
    settings = {}
    for change in changes or ():
        key, equals, text = change.partition("=")
        if not equals:
            raise InputError(f"--set: must be KEY=VALUE, not {change!r}")
        try:
            settings[key] = json.loads(text)
        except ValueError:
            settings[key] = text
    return settings


def benchmark(
    instances: Annotated[
        list[str] | None,
        Argument(metavar="INSTANCES", help="Built-in names or files; none to summarise only."),
    ] = None,
    agents: Annotated[list[str] | None, Option("--agents", "--agent", help=_ENTRANTS)] = None,
    seeds: Annotated[str, Option(help="Separated by commas, such as 0,1,2.")] = "0",
    out: Annotated[Path, Option(help="The folder of records.")] = Path("runs/benchmark"),
    steps: Steps = None,
    minutes: Minutes = None,
    changes: Changes = None,
    precision: Precision = 0.005,
    keep_agents: Annotated[
        bool, Option("--keep-agents", help="Save trained agents under agents/ in the folder.")
    ] = False,
    curve_points: CurvePoints = 0,
    workers: Annotated[
        int | None, Option(min=1, help="Local runs at a time.", show_default="one per core")
    ] = None,
    threads: TrainingThreads = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help=_OVERWRITE)] = False,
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
        raise Exit(1)


def _split(lists: Sequence[str]) -> list[str]:
    return [item.strip() for text in lists for item in text.split(",") if item.strip()]


def _parse_seeds(text: str) -> list[int]:
    if not all(item.isdecimal() for item in _split([text])):
        raise InputError(f"--seeds: must be whole numbers separated by commas, not {text!r}")
    return [int(item) for item in _split([text])]


def _announce(record: "Record", left: int) -> None:
    result = f"cost {record.score.cost:.6g}" if record.score else "failed"
    print(printable(f"{record.run}: {result}; {left} to go"), file=sys.stderr)
