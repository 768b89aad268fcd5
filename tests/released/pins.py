"""Reading what `record.py` wrote. A release's folder holds only what the earlier ones lack."""

import json
from pathlib import Path

import pytest

RELEASES = sorted(path for path in Path(__file__).parent.glob("[0-9]*"))


def recorded(subject):
    """The folder, name and entry of each pin, the oldest first."""
    for folder in RELEASES:
        if (path := folder / f"{subject}.json").exists():
            for name, entry in json.loads(path.read_text(encoding="utf-8")).items():
                yield folder, name, entry


def each(subject, *, with_folder=False):
    """Run a test on each `name`, with what was recorded `then`."""
    first = 0 if with_folder else 1
    cases = [pytest.param(*pin[first:], id=f"{pin[0].name}-{pin[1]}") for pin in recorded(subject)]
    return pytest.mark.parametrize(("folder", "name", "then")[first:], cases)


def assert_holds(now, then, where=""):
    """All that was recorded is still there. Floats may differ by rounding, and dicts may grow."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key], f"{where}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{where}/{index}")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-6, abs=2e-5, nan_ok=True), where
    else:
        assert now == then, where
