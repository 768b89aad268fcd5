"""The folder of a training run: its checkpoint, its logs and, in the end, its agent."""

import itertools
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from safetensors import SafetensorError, safe_open
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from cbm_gym import InputError
from cbm_gym.runtime.atomic import OverwriteError, atomic_file, refuse_existing
from cbm_solvers.runtime.locking import locked
from cbm_training.agents.tensors import to_bytes
from cbm_training.curve import CURVE, Curve, Point
from cbm_training.runs.plan import Plan
from cbm_training.runs.trained import MANIFEST, Agent
from cbm_training.runtime.documents import Document, file_name, make_folder

CHECKPOINT = "checkpoint.safetensors"

_LOGS = "tensorboard"
_SECONDS_BETWEEN_CHECKPOINTS = 10.0


class Progress(Document):
    """How far a run has come."""

    plan: Plan
    steps: int = 0
    seconds: float = 0.0
    points: tuple[Point, ...] = ()

    @property
    def spent(self) -> float:
        """The share of the budget that is gone."""
        return self.plan.budget.spent(self.steps, self.seconds)


class RunFolder:
    """A folder that `open_run` has claimed. `progress` and `state` are those to start from."""

    def __init__(self, path: Path, progress: Progress, state: dict[str, Tensor]) -> None:
        self.path, self.progress, self.state = path, progress, state
        # Hide what a killed run logged after its last checkpoint.
        self._writer = SummaryWriter(str(path / _LOGS), purge_step=progress.steps + 1)
        self._due = -float("inf")

    @property
    def checkpoint_is_due(self) -> bool:
        return time.monotonic() >= self._due

    def log(self, metrics: Mapping[str, float], steps: int) -> None:
        """Add figures to the TensorBoard log."""
        for name, value in metrics.items():
            self._writer.add_scalar(name, value, steps)

    def checkpoint(self, progress: Progress, state: Mapping[str, Tensor]) -> None:
        """Replace the checkpoint, which is one file, so that a kill cannot tear it."""
        with atomic_file(self.path / CHECKPOINT, overwrite=True) as file:
            file.write(to_bytes(state, {"progress": progress.model_dump_json()}))
        Curve(points=progress.points).write(self.path / CURVE)
        self._writer.flush()
        self._due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    def finish(self, agent: Agent) -> None:
        """Save the agent in place of the checkpoint."""
        agent.save(self.path, overwrite=True)
        (self.path / CHECKPOINT).unlink()

    def close(self) -> None:
        self._writer.close()


@contextmanager
def open_run(path: Path, plan: Plan, overwrite: bool) -> Iterator[RunFolder]:
    """Claim a folder, to resume the run of the same plan in it or else to begin one."""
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
        resumed = _resumable(path, plan, overwrite)
        if resumed is None:
            for log in (path / _LOGS).glob("events.out.tfevents.*"):
                log.unlink()
        with closing(RunFolder(path, *(resumed or (Progress(plan=plan), {})))) as run:
            yield run


def default_folder(instance: str, plan: Plan) -> Path:
    """The first folder under `runs` that is free, or holds an unfinished run of the same plan."""
    name = f"{file_name(instance)}_{plan.agent}_{plan.seed}"
    for number in itertools.count(1):
        path = Path("runs", name if number == 1 else f"{name}_{number}")
        with suppress(InputError):
            _resumable(path, plan, overwrite=False)
            break
    return path


def _resumable(
    path: Path, plan: Plan, overwrite: bool
) -> tuple[Progress, dict[str, Tensor]] | None:
    if not (path / CHECKPOINT).exists():
        for name in (MANIFEST, CURVE):
            refuse_existing(path / name, overwrite)
        return None
    try:
        return _read_checkpoint(path / CHECKPOINT, plan)
    except InputError as error:
        if overwrite:
            return None
        raise OverwriteError(
            f"{error}. Choose another folder, or start afresh (--overwrite, or overwrite=True)"
        ) from None


def _read_checkpoint(path: Path, plan: Plan) -> tuple[Progress, dict[str, Tensor]]:
    try:
        with safe_open(path, framework="pt") as file:
            progress = Progress.parse((file.metadata() or {}).get("progress", ""), path)
            state = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise InputError(f"{path}: is truncated or damaged: {error}") from None
    if differing := plan.differences(progress.plan):
        what = ", ".join(differing).replace("fingerprint", "instance")
        raise InputError(f"{path}: is from an unfinished run that differs in its {what}")
    return progress, state
