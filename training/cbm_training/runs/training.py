"""Training an agent within a budget."""

import os
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.instance import graph_fingerprint
from cbm_gym.model.stand_ins import discounted
from cbm_gym.runtime.atomic import StrPath
from cbm_solvers.runtime.progress import Report, progress_bar
from cbm_training.agents import algorithm
from cbm_training.runs.loading import load as load_agent
from cbm_training.runs.loading import shipped_folder
from cbm_training.runs.measuring import measure
from cbm_training.runs.plan import Plan, make_plan
from cbm_training.runs.resolve import resolve_policy
from cbm_training.runs.shortfalls import ShortfallWarning, shortfalls
from cbm_training.runs.trained import Agent, Manifest, agent_of, weights_and_checksum
from cbm_training.runtime.provenance import versions

if TYPE_CHECKING:
    from cbm_training.runs.run_folder import RunFolder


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
    name = None if isinstance(instance, Instance) else os.fspath(instance)
    instance = load(instance)
    plan = make_plan(instance, agent, seed, steps, minutes, settings or {})
    curve_points = checks.whole_number(curve_points, "curve_points", 0)
    threads = checks.whole_number(threads, "threads", 1)
    if instance.is_average:
        warnings.warn(
            f"{agent} needs a discount, so it learns at {discounted(instance).discount:.6g}; "
            "its scores are of the average cost",
            stacklevel=2,
        )

    from cbm_training.agents.tensors import torch_threads
    from cbm_training.runs.run_folder import CHECKPOINT, open_run  # the plan has shown torch there

    start = cache(partial(_start_of, instance))
    if out is None or not Path(out, CHECKPOINT).exists():
        start(plan.settings.get("start"))  # a bad one is refused before there is a folder

    with (
        TemporaryDirectory() if out is None else nullcontext(out) as folder,
        open_run(Path(folder), plan, overwrite) as run,
        torch_threads(threads),
        progress_bar(f"{'resuming' if run.state else 'training'} {agent}", progress) as report,
    ):
        plan = run.progress.plan.completed()  # it may be that of an earlier release
        try:
            first = start(plan.settings.get("start"))
        except InputError as error:
            if not run.progress.steps:
                raise
            warnings.warn(f"{error}. The run goes on, and is not compared with it", stacklevel=2)
            first = None
        command = plan.command(name or instance.name or "INSTANCE")
        command += f" --threads {threads}" if threads > 1 else ""
        points = 0 if out is None else curve_points
        trained = _Trainer(instance, run, plan, command, points, first).finish(report)
        found = shortfalls(trained, first)
        run.finish(trained)
    for shortfall in found:
        warnings.warn(shortfall, ShortfallWarning, stacklevel=2)
    return trained


def _start_of(instance: Instance, name: str | None) -> Any:
    """The policy that the setting `start` names, if there is one."""
    with checks.within("settings: start", InputError):
        if name == "generalist":  # a default, which no folder of that name may change
            return load_agent(shipped_folder(name, instance), instance)
        return resolve_policy(name, instance) if name else None


@dataclass
class _Trainer:
    """A run from its start, or from a checkpoint, to its end."""

    instance: Instance
    run: "RunFolder"
    plan: Plan
    command: str
    curve_points: int
    start: Any

    def __post_init__(self) -> None:
        self.progress = self.run.progress
        plan = self.plan
        kind = algorithm(plan.agent)
        # A stream of its own: neither the episodes before a checkpoint nor those of scoring recur.
        stream = np.random.SeedSequence(plan.seed, spawn_key=(*b"train", self.progress.steps))
        seed = int(stream.generate_state(1)[0])
        self.learner = kind.learner(discounted(self.instance), kind.settings(plan.settings), seed)
        if self.progress.steps:
            try:
                self.learner.restore(self.run.state)
            except (KeyError, RuntimeError) as error:
                raise InputError(
                    f"{self.run.path}: its checkpoint does not fit this release's {plan.agent}; "
                    "delete it to start afresh"
                ) from error

    def finish(self, report: Report) -> Agent:
        before = self.progress.spent
        try:
            while self.progress.spent < 1:
                self._learn()
                if self._point_is_due():
                    self._add_point()
                if self.run.checkpoint_is_due:
                    self._checkpoint()
                report((self.progress.spent - before) / (1 - before), self._note())
        except KeyboardInterrupt:
            self._checkpoint()
            raise
        self._checkpoint()
        agent = self._agent()
        agent.network.eval()
        return agent

    def _learn(self) -> None:
        started = perf_counter()
        if self.start is not None and not self.progress.steps:
            cast(Any, self.learner).start_from(self.start)
        outcome = self.learner.learn(self.progress.spent)
        seconds = perf_counter() - started
        self._update(
            steps=self.progress.steps + outcome.steps, seconds=self.progress.seconds + seconds
        )
        self.run.log(outcome.metrics, self.progress.steps)

    def _point_is_due(self) -> bool:
        """Whether another of `curve_points` equal parts of the budget has ended since the last."""
        points, budget = self.progress.points, self.progress.plan.budget
        before = budget.spent(points[-1].steps, points[-1].seconds) if points else 0
        return int(self.progress.spent * self.curve_points) > int(before * self.curve_points)

    def _add_point(self) -> None:
        point = measure(self._agent())
        self._update(points=(*self.progress.points, point))
        figures = point.model_dump(include={"cost", "reference", "gap"}, exclude_none=True)
        self.run.log({f"score/{name}": value for name, value in figures.items()}, point.steps)

    def _note(self) -> str:
        points = self.progress.points
        gap = f", last gap {points[-1].gap:.1%}" if points and points[-1].gap is not None else ""
        return f"{self.progress.steps:,} steps{gap}"

    def _update(self, **changes: Any) -> None:
        self.progress = self.progress.model_copy(update=changes)

    def _checkpoint(self) -> None:
        self.run.checkpoint(self.progress, self.learner.state())

    def _agent(self) -> Agent:
        from cbm_training.agents.tensors import arrays_of

        manifest = Manifest(
            command=self.command,
            plan=self.plan,
            instance=self.instance.name,
            layout=graph_fingerprint(self.instance),
            steps=self.progress.steps,
            seconds=self.progress.seconds,
            versions=versions(),
            weights_sha256=weights_and_checksum(arrays_of(self.learner.network))[1],
        )
        return agent_of(self.learner.network, self.instance, manifest)
