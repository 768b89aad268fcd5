from contextlib import contextmanager

import pytest

from cbm_solvers.exact import method


class Solves(list):
    """The errors that each solve showed. The next to show one below this gets Ctrl-C."""

    interrupt_below = 0

    @contextmanager
    def showing(self, *_):
        self.append([])
        yield self.show

    def show(self, error):
        self[-1].append(error)
        if error < self.interrupt_below:
            self.interrupt_below = 0
            raise KeyboardInterrupt


@pytest.fixture
def solves(monkeypatch):
    monkeypatch.setattr(method, "showing", (solves := Solves()).showing)
    return solves


@pytest.fixture(autouse=True)
def _tuned_kernels(request, monkeypatch):
    """These tests use small instances, which would otherwise never reach the tuned solver."""
    if request.path.name != "test_small_tables.py":
        monkeypatch.setattr("cbm_solvers.exact.expectation._MOST_SMALL", 0)
