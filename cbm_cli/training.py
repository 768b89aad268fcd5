"""`cbm train` and `cbm benchmark`."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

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
    from cbm_training.benchmark import Record, Standing

_ENTRANTS = (
    "Separated by commas: agents to train, baselines, pretrained, generalist, agents' folders, "
    "module:name."
)
_SUITES = "core, networks, test-small, test-sites or test-quiet; separated by commas."
_TRACKS = "1M, 10M, open or zero-shot: it sets the budget and the seeds, and gives one number."
_SEEDS = "Separated by commas, such as 0,1,2. A track has its own by default."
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
    context: Context,
    instances: Annotated[
        list[str] | None,
        Argument(metavar="INSTANCES", help="Built-in names or files; none to summarise only."),
    ] = None,
    agents: Annotated[list[str] | None, Option("--agents", "--agent", help=_ENTRANTS)] = None,
    suites: Annotated[list[str] | None, Option("--suite", help=_SUITES)] = None,
    track: Annotated[str | None, Option(help=_TRACKS)] = None,
    seeds: Annotated[str, Option(help=_SEEDS)] = "0",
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
    from cbm_training.benchmark import run_benchmark, summarize, tracks

    entrants, source = _split(agents or ()), context.get_parameter_source("seeds")
    options: dict[str, Any] = {"minutes": minutes, "settings": parse_changes(changes)}
    options |= {"precision": precision, "keep_agents": keep_agents, "curve_points": curve_points}
    options |= {"workers": workers, "threads": threads, "scheduler": scheduler}
    options |= {"overwrite": overwrite, "on_record": _announce}
    options |= {"steps": steps} if steps else {}
    if not track or (source and source.name != "DEFAULT"):
        options["seeds"] = _parse_seeds(seeds)
    if track and instances:
        raise InputError("--track: runs whole suites; name them with --suite, not their instances")
    if track:
        standings = tracks.run_track(track, entrants, out, _split(suites or ()), **options)
        _print_standings(standings, out, as_json)
        raise Exit(1 if any(tracks.FAILED in found.departures for found in standings) else 0)
    instances = [*(instances or ()), *tracks.instances_of(_split(suites or ()))]
    records = run_benchmark(instances, entrants, out, **options) if instances or agents else []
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


def _print_standings(standings: Sequence["Standing"], out: Path, as_json: bool) -> None:
    if as_json:
        return print_json({"folder": str(out), "standings": [s.model_dump() for s in standings]})
    header = "agent", "encoding", "gap", "95% interval", "worst instance", "steps", "minutes"
    title = f"Track {standings[0].track} on {standings[0].suite}: interquartile mean of the gaps"
    print_table([found.cells() for found in standings], header, title)
    for found in standings:
        if found.departures:
            print(printable(f"{found.label} is off the track: {'; '.join(found.departures)}"))
    print(printable(f"Records, summary and figure: {out}"))


def _split(lists: Sequence[str]) -> list[str]:
    return [item.strip() for text in lists for item in text.split(",") if item.strip()]


def _parse_seeds(text: str) -> list[int]:
    if not all(item.isdecimal() for item in _split([text])):
        raise InputError(f"--seeds: must be whole numbers separated by commas, not {text!r}")
    return [int(item) for item in _split([text])]


def _announce(record: "Record", left: int) -> None:
    result = f"cost {record.score.cost:.6g}" if record.score else "failed"
    print(printable(f"{record.run}: {result}; {left} to go"), file=sys.stderr)
