"""Which exact method an instance gets. Nothing else chooses."""

from functools import partial
from typing import NamedTuple

from cbm_gym.model.instance import Instance, refuse_variants
from cbm_solvers.exact.beliefs.method import Beliefs
from cbm_solvers.exact.counting.method import Counting
from cbm_solvers.exact.enumeration.method import Enumeration
from cbm_solvers.exact.method import Method
from cbm_solvers.exact.teams.method import Teams
from cbm_solvers.runtime.memory import available_memory
from cbm_solvers.runtime.storage import Entry


def method_for(instance: Instance, asked: str = "affordable") -> Method:
    """`asked` is the `method` of `solve`, or "affordable" for a solve that the user has not asked.

    The two differ only where enumeration is long but possible: "auto" takes it, for its tables.
    "enumeration" means any method but counting, as teams and beliefs list their states too.
    """
    if asked == "counting":
        refuse_variants(instance, "method: counting is for")
        return Counting(instance)
    if instance.has_signals:
        return Beliefs(instance, partial(method_for, asked="enumeration"))
    if instance.has_team_rules:
        return Teams(instance)
    enumeration = Enumeration(instance)
    if asked == "enumeration" or instance.variants or (size := enumeration.size()).affordable:
        return enumeration
    counting = Counting(instance)
    if size.memory > available_memory() and counting.twins.exist:
        return counting
    return counting if asked == "affordable" and counting.size().affordable else enumeration


def method_of(instance: Instance, entry: Entry) -> Method:
    """The one that wrote a solution's file."""
    return method_for(instance, "counting" if "lookahead" in entry.arrays else "enumeration")


def is_solvable(instance: Instance) -> bool:
    """Whether to find the optimum when the user has not asked for it."""
    return method_for(instance).size().affordable


def is_enumerable(instance: Instance) -> bool:
    """Whether that holds without counting, so that a policy can be asked in every state too."""
    return method_for(instance, "enumeration").size().affordable


class Outlook(NamedTuple):
    """What an exact solution would take, as `cbm show` gives it."""

    solvable: str  # without being asked for: "enumerable", "countable" or "neither"
    counted_states: int  # with twins counted, or a team's places sorted
    memory: int  # by the method that `solve` takes


def outlook(instance: Instance) -> Outlook:
    """Nothing large is allocated."""
    size, solvable = method_for(instance, "auto").size(), "neither"
    if is_solvable(instance):
        solvable = "enumerable" if is_enumerable(instance) else "countable"
    states = size.states if instance.variants else Counting(instance).twins.num_states
    return Outlook(solvable, states, size.memory)
