"""One file per run: what was asked, and what came of it."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, NonNegativeInt, SerializerFunctionWrapHandler, model_serializer

from cbm_gym import InputError
from cbm_gym.runtime.atomic import StrPath
from cbm_training.runs.plan import Budget
from cbm_training.runs.trained import Manifest
from cbm_training.runtime.documents import Data, Document, SavedScore, file_name

SUFFIX = ".record.json"


class Run(Data):
    """One agent on one instance. The seed serves both training and scoring, on separate streams."""

    instance: str
    fingerprint: str
    agent: str
    seed: NonNegativeInt
    budget: Budget
    settings: dict[str, Any]  # those that differ from the agent's defaults
    precision: Annotated[float, Field(gt=0, lt=1)]
    source_sha256: str | None  # of the user's module, package or saved agent

    @property
    def name(self) -> str:
        """A file name of its own for each instance, agent and seed."""
        return f"{file_name(self.instance)}_{file_name(self.agent)}_{self.seed}"

    def __str__(self) -> str:
        return f"{self.agent} on {self.instance}, seed {self.seed}"


class Paired(Data):
    """The fields of a `Comparison`."""

    difference: float
    half_width: float
    cost: float
    other_cost: float
    episodes: int


class Record(Document):
    """A finished run has a `score`, and a failed one an `error`."""

    format_version: int = 2
    run: Run
    versions: dict[str, str]
    score: SavedScore | None = None
    against_index: Paired | None = None  # where there is no optimum
    training: Manifest | None = None  # if the policy is one of our agents, however it was got
    error: str | None = None
    package_sha256: str | None = None  # of cbm-gym's source; new in format 2
    shortfalls: tuple[str, ...] = ()  # the warnings of a poor training run; new in format 2

    @model_serializer(mode="wrap")
    def _in_its_own_format(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        content = serialize(self)
        if self.format_version == 1:
            content.pop("package_sha256", None)
        if not self.shortfalls:
            content.pop("shortfalls", None)
        return content


def read_records(folder: StrPath) -> list[Record]:
    """All records in a folder. Hidden files, such as the `._*` that macOS adds, are none."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: no such folder")
    return [Record.read(path) for path in sorted(Path(folder).glob(f"[!.]*{SUFFIX}"))]
