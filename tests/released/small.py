"""A small instance of each kind. Only "counted" has symmetries for rounding to choose among."""

from cbm_gym import generators

WEAR = [[0.7, 0.25, 0.05], [0, 0.65, 0.35], [0, 0, 1]]
ASSETS = [{"node": 0, "downtime": 7}, {"node": 2, "downtime": 13}]
CHANGES = {
    "plain": {},
    "team": {"resources": [0, 1], "repair_periods": [1, 1, 2]},
    "long-repairs": {"repair_periods": [1, 2, 3]},
    "average": {"objective": "average", "discount": None},
    "team-average": {"resources": 2, "objective": "average", "discount": None},
    "beliefs": {"signals": [0, 0, 1]},
    "team-beliefs": {"resources": [0, 1], "repair_periods": [1, 1, 2], "signals": [0, 0, 1]},
}


def instance(kind):
    settings = {"name": kind, "deterioration": WEAR, "discount": 0.8}
    if kind == "counted":
        return generators.star(3, **settings)
    return generators.path(3, assets=ASSETS, **settings | CHANGES[kind])
