"""A training run in its folder: the loop, its checkpoint and logs, and in the end its agent."""

import itertools
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from cbm_gym import InputError, Instance
from cbm_gym.model.instance import graph_fingerprint
from cbm_gym.model.stand_ins import discounted
from cbm_gym.runtime.atomic import OverwriteError, atomic_file, refuse_existing
from cbm_solvers.runtime.locking import locked
from cbm_solvers.runtime.progress import Report
from cbm_training.agents import algorithm
from cbm_training.agents.networks import arrays_of
from cbm_training.curve import CURVE, Curve, Point, take_point
from cbm_training.runs.agent import MANIFEST, Agent, Manifest, weights_and_checksum
from cbm_training.runs.run import Run
from cbm_training.runs.upgrades import as_meant_for, upgraded_run, upgraded_state
from cbm_training.runtime.documents import Document, make_folder
from cbm_training.runtime.installation import versions

CHECKPOINT = "checkpoint.safetensors"

_LOGS = "tensorboard"
_SECONDS_BETWEEN_CHECKPOINTS = 10.0


class Progress(Document, frozen=False):
    """How far a run has come."""

    plan: Run  # as the release that began it wrote it
    steps: int = 0
    seconds: float = 0.0
    points: tuple[Point, ...] = ()

    @property
    def spent(self) -> float:
        """The share of the budget that is gone."""
        return self.plan.budget.spent(self.steps, self.seconds)

    def point_is_due(self, curve_points: int) -> bool:
        """Whether another of so many equal parts of the budget has ended since the last point."""
        last = self.points[-1] if self.points else None
        before = self.plan.budget.spent(last.steps, last.seconds) if last else 0
        return int(self.spent * curve_points) > int(before * curve_points)


class RunFolder:
    """A folder that `open_run` has claimed. `state` is the learner's to resume from, or empty."""

    def __init__(self, path: Path, progress: Progress, state: dict[str, Tensor]) -> None:
        self.path, self.progress, self.state = path, progress, state
        self.run = upgraded_run(progress.plan)
        # Hide what a killed run logged after its last checkpoint.
        self.log = SummaryWriter(str(path / _LOGS), purge_step=progress.steps + 1)
        self.checkpoint_due = -float("inf")
        self.title = f"{'resuming' if state else 'training'} {self.run.learner}"

    def learn(
        self, instance: Instance, start: Any, command: str, points: int, report: Report
    ) -> Agent:
        """Spend what is left of the budget, in rounds, and score the agent at so many `points`."""
        learner, progress, before = self._learner(instance), self.progress, self.progress.spent
        try:
            while progress.spent < 1:
                started = time.perf_counter()
                if start is not None and not progress.steps:
                    learner.start_from(start)
                steps, metrics = learner.learn(progress.spent)
                self.add_round(steps, metrics, time.perf_counter() - started)
                if progress.point_is_due(points):
                    self._add_point(self._agent(learner.network, instance, command))
                if time.monotonic() >= self.checkpoint_due:
                    self.checkpoint(learner.state())
                gap = progress.points[-1].gap if progress.points else None
                note = "" if gap is None else f", last gap {gap:.1%}"
                report((progress.spent - before) / (1 - before), f"{progress.steps:,} steps{note}")
        except KeyboardInterrupt:
            self.checkpoint(learner.state())
            raise
        self.checkpoint(learner.state())
        return self._agent(learner.network.eval(), instance, command)

    def add_round(self, steps: int, metrics: Mapping[str, float], seconds: float) -> None:
        """Count a round of learning, and log its figures."""
        self.progress.steps += steps
        self.progress.seconds += seconds
        for name, value in metrics.items():
            self.log.add_scalar(name, value, self.progress.steps)

    def checkpoint(self, state: Mapping[str, Tensor]) -> None:
        """Replace the checkpoint, which is one file, so that a kill cannot tear it."""
        unshared = {name: tensor.detach().contiguous().clone() for name, tensor in state.items()}
        content = safetensors.torch.save(unshared, {"progress": self.progress.model_dump_json()})
        with atomic_file(self.path / CHECKPOINT, overwrite=True) as file:
            file.write(content)
        Curve(points=self.progress.points).write(self.path / CURVE)
        self.log.flush()
        self.checkpoint_due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    def finish(self, agent: Agent) -> None:
        """Save the agent in place of the checkpoint."""
        agent.save(self.path, overwrite=True)
        (self.path / CHECKPOINT).unlink()

    def _learner(self, instance: Instance) -> Any:
        """The run's `Learner`, restored from the checkpoint if there is one."""
        run, kind, progress = self.run, algorithm(self.run.agent), self.progress
        # A separate stream: neither the episodes before a checkpoint nor those of scoring recur.
        stream = np.random.SeedSequence(run.seed, spawn_key=(*b"train", progress.steps))
        seed = int(stream.generate_state(1)[0])
        learner = kind.learner(discounted(instance), kind.settings(run.settings), seed)
        if progress.steps:
            try:
                learner.restore(upgraded_state(progress.plan, self.state, learner.state()))
            except (KeyError, RuntimeError) as error:
                cause = f"its checkpoint does not fit this release's {run.agent}"
                raise InputError(f"{self.path}: {cause}; delete it to start afresh") from error
        return learner

    def _agent(self, network: Any, instance: Instance, command: str) -> Agent:
        weights = arrays_of(network)
        manifest = Manifest(
            command=command,
            plan=self.run,
            instance=instance.name,
            layout=graph_fingerprint(instance),
            steps=self.progress.steps,
            seconds=self.progress.seconds,
            versions=versions(),
            weights_sha256=weights_and_checksum(weights)[1],
        )
        return Agent(weights if algorithm(self.run.agent).is_graph else network, instance, manifest)

    def _add_point(self, agent: Agent) -> None:
        steps, seconds = self.progress.steps, self.progress.seconds
        log = partial(self.log.add_scalar, global_step=steps)
        self.progress.points += (take_point(agent, agent.instance, steps, seconds, log),)


@contextmanager
def open_run(path: Path, run: Run, overwrite: bool) -> Iterator[RunFolder]:
    """Claim a folder, to resume the same run in it or else to begin it."""
    make_folder(path)
    with ExitStack() as stack:
        try:
            alone = stack.enter_context(locked(path / ".lock", wait=False))
        except TimeoutError:
            raise InputError(f"{path}: another process is training in this folder") from None
        if not alone:
            warnings.warn(
                f"{path}: this file system cannot lock files, so see to it yourself that no other "
                "process trains in this folder",
                stacklevel=1,
            )
        progress, state = _starting_point(path, run, overwrite)
        if not state:
            for log in (path / _LOGS).glob("events.out.tfevents.*"):
                log.unlink()
        folder = RunFolder(path, progress, state)
        with folder.log:
            yield folder


def default_folder(instance: str, run: Run) -> Path:
    """The first folder under `runs` that is free, or holds the same run unfinished."""
    name = run.model_copy(update={"instance": instance}).name
    for number in itertools.count(1):
        path = Path("runs", name if number == 1 else f"{name}_{number}")
        with suppress(InputError):
            _starting_point(path, run, overwrite=False)
            break
    return path


def _starting_point(path: Path, run: Run, overwrite: bool) -> tuple[Progress, dict[str, Tensor]]:
    """The checkpoint, or else a fresh start. Anything else in the folder needs `overwrite`."""
    if (path / CHECKPOINT).exists():
        try:
            return _read_checkpoint(path / CHECKPOINT, run)
        except InputError as error:
            if not overwrite:
                advice = "Choose another folder, or start afresh (--overwrite, or overwrite=True)"
                raise OverwriteError(f"{error}. {advice}") from None
    for name in (MANIFEST, CURVE):
        refuse_existing(path / name, overwrite)
    return Progress(plan=run), {}


def _read_checkpoint(path: Path, run: Run) -> tuple[Progress, dict[str, Tensor]]:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            progress = Progress.parse((file.metadata() or {}).get("progress", ""), path)
            state = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise InputError(f"{path}: is truncated or damaged: {error}") from None
    if differing := as_meant_for(progress.plan, run).differences(upgraded_run(progress.plan)):
        what = ", ".join(differing).replace("fingerprint", "instance")
        raise InputError(f"{path}: is from an unfinished run that differs in its {what}")
    return progress, state
