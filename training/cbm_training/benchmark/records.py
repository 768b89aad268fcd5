"""One file per run: what was asked, and what came of it."""

from pathlib import Path
from typing import Any, Self

from pydantic import field_validator

import cbm_solvers
from cbm_gym import InputError, Instance
from cbm_gym.runtime.atomic import StrPath
from cbm_training.runs.agent import Manifest
from cbm_training.runs.run import Run
from cbm_training.runtime.documents import Data, Document, SavedScore

SUFFIX = ".record.json"

_LARGEST_SHARE_WITH_INTERVAL = 0.2


class Paired(Data):
    """The fields of a `Comparison` with the baseline `index`."""

    difference: float
    half_width: float
    cost: float
    other_cost: float
    episodes: int

    @classmethod
    def with_index(cls, policy: Any, instance: Instance, cost: float, run: Run) -> Self:
        """To the run's precision of the cost of `index`, or of the policy's if that is far higher.

        Such a difference is not `is_close`, so a narrower interval would take long and go unused.
        """
        index, precision = cbm_solvers.baseline("index", instance), run.precision
        rough = cbm_solvers.score(index, instance, precision=0.05, details=False, reference=False)
        if cost > 2 * rough.cost > 0:
            precision = min(precision * cost / rough.cost, max(precision, 0.5))
        found = cbm_solvers.compare(policy, index, instance, precision=precision, seed=run.seed)
        return cls(**found.to_dict())

    @property
    def share(self) -> float:
        """The difference, as a share of the cost of `index`."""
        return self.difference / self.other_cost

    @property
    def is_close(self) -> bool:
        """Whether `share` may be given with an interval.

        The interval leaves out the noise in the cost of `index`, which counts in proportion to it.
        """
        return abs(self.share) <= _LARGEST_SHARE_WITH_INTERVAL


class Usage(Data):
    """What getting the policy took within the run itself."""

    steps: int
    encodings: tuple[str, ...]  # each an observation and actions
    seconds: float


class Record(Document):
    """A finished run has a `score`, and a failed one an `error`."""

    _WRITTEN_IF_GIVEN = "package_sha256", "shortfalls", "usage"  # new in formats 2 and 3

    format_version: int = 3
    run: Run
    versions: dict[str, str]
    score: SavedScore | None = None
    against_index: Paired | None = None  # where there is no optimum
    training: Manifest | None = None  # if the policy is one of our agents, however it was got
    error: str | None = None
    package_sha256: str | None = None  # of cbm-gym's source
    shortfalls: tuple[str, ...] = ()  # the warnings of a poor training run
    usage: Usage | None = None  # on a track

    @field_validator("run")
    @classmethod
    def _check_run(cls, run: Run) -> Run:
        if not {"instance", "precision"} <= run.model_fields_set:
            raise ValueError("needs its instance and its precision")
        return run


def read_records(folder: StrPath) -> list[Record]:
    """All records in a folder. Hidden files, such as the `._*` that macOS adds, are none."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: no such folder")
    return [Record.read(path) for path in sorted(Path(folder).glob(f"[!.]*{SUFFIX}"))]
