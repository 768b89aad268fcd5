"""The JSON that training and benchmarking write, and reading it back with clear errors."""

import hashlib
import json
import math
import re
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_serializer

from cbm_gym import InputError
from cbm_gym.runtime.atomic import write_text
from cbm_solvers import Score


class Data(BaseModel):
    """Immutable, validated plain data."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    _WRITTEN_IF_GIVEN: ClassVar[tuple[str, ...]] = ()  # fields that some files never had

    @model_serializer(mode="wrap")
    def _as_given(self, serialize: Any) -> dict[str, Any]:
        """So that a file which is read is written as it was."""
        content = serialize(self)
        for name in self._WRITTEN_IF_GIVEN:
            if name not in self.model_fields_set or getattr(self, name) == ():
                content.pop(name, None)
        return content


class SavedScore(Data):
    """The figures of a `Score`."""

    cost: float
    half_width: float
    reference: float
    reference_kind: Literal["optimum", "lower_bound"]
    gap: float | None  # None if a reference of 0 is missed
    method: str
    episodes: int

    @classmethod
    def of(cls, score: Score, **others: Any) -> Self:
        """From a score, and the other fields of a subclass."""
        figures = {name: getattr(score, name) for name in SavedScore.model_fields}
        figures["gap"] = score.gap if math.isfinite(score.gap) else None
        return cls(**figures, **others)


_D = TypeVar("_D", bound=Data)


def validated(kind: type[_D], content: Any, where: object) -> _D:
    """`content` as a `kind`, or an error that names the place, the field and the cause."""
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"]))
        cause = first["msg"][0].lower() + first["msg"][1:]
        raise InputError(": ".join(filter(None, [str(where), field, cause]))) from None


class Document(Data):
    """Data with a file of its own. A kind that gains a field raises its own `format_version`."""

    format_version: int = 1

    @classmethod
    def parse(cls, text: str | bytes, where: object) -> Self:
        """Read JSON text that came from `where`."""
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{where}: is truncated or is not JSON: {error}") from None
        version = content.get("format_version") if isinstance(content, dict) else None
        if not isinstance(version, int):
            raise InputError(f"{where}: has no format_version, so cbm-gym did not write it")
        if version > (newest := cls.model_fields["format_version"].default):
            raise InputError(
                f"{where}: format_version: is {version}, newer than the {newest} that "
                "this release reads; upgrade cbm-gym"
            )
        return validated(cls, content, where)

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a file."""
        return cls.parse(read_bytes(path), path)

    def write(self, path: Path) -> None:
        """Write or replace a file, atomically."""
        write_text(path, self.model_dump_json(indent=2) + "\n", overwrite=True)


def read_bytes(path: Path) -> bytes:
    """The content of a file that the user has pointed to."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    return path.read_bytes()


def compact_json(value: Any) -> str:
    """A setting's value as one word."""
    return json.dumps(value, separators=(",", ":"), sort_keys=True)


def make_folder(path: Path) -> None:
    """Make sure that a folder for results exists."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{path}: cannot be a folder, because a file is in the way") from None


def file_name(text: str) -> str:
    """Text as part of a file name. If that changes it, a hash keeps it apart from others."""
    plain = re.sub("[^a-z0-9]+", "-", text.lower())[:48].strip("-")
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
    return plain if plain == text else f"{plain}-{digest}".lstrip("-")
