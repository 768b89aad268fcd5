import pytest

import cbm_gym
import cbm_solvers
from cbm_gym import Asset, Instance

AWKWARD_NAMES = (
    "</script><b id=x>",
    r"$\bad{$",
    "=1+1 [bold]",
    '_"&amp;\x1b[2J',
)


@pytest.fixture(scope="session")
def banana():
    """The solution and the instance, as the analyses take them."""
    return cbm_solvers.solve("banana"), cbm_gym.load("banana")


@pytest.fixture(scope="session")
def awkward():
    """An instance whose names would mean something to HTML, Matplotlib, a terminal or a sheet."""
    first, second, formula, third = AWKWARD_NAMES
    matrix = [[0.8, 0.2, 0], [0, 0.8, 0.2], [0, 0, 1]]
    return Instance(
        name=formula,
        description=first,
        assets=[Asset(node, matrix, [1, 1, 4], 5) for node in (first, second, third)],
        edges=[(first, second, 2), (second, third)],
        travel=0.3,
        discount=0.9,
    )
