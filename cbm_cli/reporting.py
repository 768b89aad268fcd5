"""`cbm report`."""

from pathlib import Path
from typing import Annotated

import typer

import cbm_gym
from cbm_cli.console import print_json, print_table
from cbm_cli.options import InstanceArgument, Json, Overwrite, Seed, Threads
from cbm_cli.scoring import print_scores
from cbm_gym.runtime.atomic import refuse_existing, write_text


def report(
    instance: InstanceArgument,
    policy: Annotated[
        list[str] | None,
        typer.Option(help="As for cbm score; may be repeated.", show_default="index"),
    ] = None,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    seed: Seed = 0,
    threads: Threads = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write one page that shows what policies do, and where they depart from the optimum."""
    from cbm_cli.report.page import render_page
    from cbm_solvers.analysis.study import study_instance
    from cbm_solvers.runtime.threads import using_threads
    from cbm_training.curve import CURVE, read_curve
    from cbm_training.runs.resolve import kind_of, resolve_policy

    loaded = cbm_gym.load(instance)
    refuse_existing(out, overwrite)
    with using_threads(threads):
        policies = {name: resolve_policy(name, loaded) for name in policy or ["index"]}
        trained = (n for n in policies if kind_of(n) == "folder" and (Path(n) / CURVE).exists())
        curves = {name: points for name in trained if (points := read_curve(name).points)}
        study = study_instance(loaded, policies, seed)
        write_text(out, render_page(study, curves), overwrite=overwrite)
    if as_json:
        scores = {name: found.to_dict() for name, found in study.scores.items()}
        print_json({"instance": loaded.name, "out": str(out), "scores": scores})
        return
    print_scores({name: found for name, found in study.scores.items() if name != "optimal"})
    print()
    print_table([("saved to", out)])
