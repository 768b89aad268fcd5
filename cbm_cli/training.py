"""`cbm train`."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import cbm_gym
from cbm_cli.console import print_json, printable
from cbm_cli.options import InstanceArgument, Json, Overwrite, Precision, Seed
from cbm_cli.scoring import print_scores

Steps = Annotated[
    int | None, typer.Option(min=1, help="Periods to train for.", show_default="the agent's own")
]
Minutes = Annotated[float | None, typer.Option(help="Minutes to train for.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change one of the agent's settings."),
]
CurvePoints = Annotated[int, typer.Option(min=0, help="True scores to log during training.")]
TrainingThreads = Annotated[int, typer.Option(min=1, help="Threads for a run's training.")]

# Spelt out, so that the command starts without importing the table. A test holds it to that.
_AGENTS = "ppo, dqn, graph-ppo, policy-iteration, recurrent-ppo or belief-ppo."
_BASELINES_SHOWN = ("random", "reactive", "threshold", "index")


def train(
    instance: InstanceArgument,
    agent: Annotated[str, typer.Option(help=_AGENTS)] = "ppo",
    seed: Seed = 0,
    steps: Steps = None,
    minutes: Minutes = None,
    out: Annotated[
        Path | None, typer.Option(help="The run's folder.", show_default="a new one under runs/")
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

    loaded, settings = cbm_gym.load(instance), parse_changes(changes)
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
    saved = f"trained for {used['steps']:,} steps in {used['seconds']:.0f} s; saved in {out}"
    print(printable(saved), file=sys.stderr)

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
            raise cbm_gym.InputError(f"--set: must be KEY=VALUE, not {change!r}")
        try:
            settings[key] = json.loads(text)
        except ValueError:
            settings[key] = text
    return settings
