"""The scores of a learning curve. Nothing is learnt or chosen from them."""

import cbm_solvers
from cbm_solvers.exact.solving import exact_method
from cbm_training.curve import Point
from cbm_training.runs.trained import Agent

_PRECISION = 0.02
_MOST_STATES_TO_ENUMERATE = 200_000


def measure(agent: Agent) -> Point:
    """Score an agent cheaply: exactly if that is quick, and else by a coarse simulation."""
    instance, manifest = agent.instance, agent.manifest
    small = instance.num_states <= _MOST_STATES_TO_ENUMERATE
    score = cbm_solvers.score(
        agent,
        instance,
        method="auto" if small else "regret" if exact_method(instance) else "simulation",
        precision=_PRECISION,
        details=False,
        progress=False,
    )
    return Point.of(score, steps=manifest.steps, seconds=manifest.seconds)
