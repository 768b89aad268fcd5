"""`train`: check the arguments, claim a folder, learn there, and look for shortfalls."""

import os
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cbm_gym import InputError, Instance, InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.stand_ins import discounted
from cbm_gym.runtime.atomic import StrPath
from cbm_solvers.runtime.progress import progress_bar
from cbm_training.runs.agent import Agent
from cbm_training.runs.resolve import resolve_start
from cbm_training.runs.run import training_run
from cbm_training.runs.shortfalls import ShortfallWarning, shortfalls


def train(
    instance: InstanceLike,
    agent: str = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    minutes: float | None = None,
    out: StrPath | None = None,
    settings: Mapping[str, Any] | None = None,
    curve_points: int = 5,
    overwrite: bool = False,
    threads: int = 1,
    progress: bool | None = None,
) -> Agent:
    """Train one of `AGENTS`, until `steps` or `minutes` are used up, and return it as a policy.

    Without a budget, the agent's default count of steps applies. `settings` changes some of its
    tuned settings. The folder `out` receives the agent, TensorBoard logs, a learning curve of
    `curve_points` scores, and checkpoints, from which the same call resumes. The time for the curve
    does not count towards the budget. `progress` shows a bar, by default on terminals only.
    A run that ends worse than `reactive`, or than the policy that it started from, warns of that.
    """
    name = instance.name if isinstance(instance, Instance) else os.fspath(instance)
    instance = load(instance)
    run = training_run(instance, agent, seed, settings or {}, steps=steps, minutes=minutes)
    curve_points = checks.whole_number(curve_points, "curve_points", 0)
    threads = checks.whole_number(threads, "threads", 1)
    if instance.is_average:
        warnings.warn(
            f"{agent} needs a discount, so it learns at {discounted(instance).discount:.6g}; "
            "its scores are of the average cost",
            stacklevel=2,
        )

    from cbm_training.agents.networks import torch_threads  # `training_run` has found torch
    from cbm_training.runs.run_folder import CHECKPOINT, open_run

    start_named = cache(partial(resolve_start, instance=instance))
    if out is None or not Path(out, CHECKPOINT).exists():
        start_named(run.settings.get("start"))  # a bad one is refused before there is a folder
    with (
        TemporaryDirectory() if out is None else nullcontext(out) as path,
        open_run(Path(path), run, overwrite) as folder,
        torch_threads(threads),
        progress_bar(folder.title, progress) as report,
    ):
        if folder.run.learner != run.learner:
            warnings.warn(f"{out}: resumes an earlier release's {folder.run.learner}", stacklevel=2)
        try:
            start = start_named(folder.run.settings.get("start"))
        except InputError as error:
            if not folder.progress.steps:
                raise
            warnings.warn(f"{error}. The run goes on, and is not compared with it", stacklevel=2)
            start = None
        command = folder.run.command(name or "INSTANCE", threads)
        points = 0 if out is None else curve_points
        trained = folder.learn(instance, start, command, points, report)
        found = shortfalls(trained, start)
        folder.finish(trained)
    for shortfall in found:
        warnings.warn(shortfall, ShortfallWarning, stacklevel=2)
    return trained
