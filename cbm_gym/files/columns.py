"""Which column plays which role. One rule serves every table, and a graph's attributes.

A heading fits a role *exactly* if it is one of the role's names, *closely* if it adds only words
such as id or number, and *loosely* if it adds others. The closest comes first, and of those the one
with the earlier word. The others are its *rivals*, but a loose one only by the same or an earlier
word, and not beside the role's first name. The user's own choice has no rival.

The first is taken in silence if it has no rival and is not loose. It is refused if it is not exact
and a rival has an earlier word, or the same word while both add to it. Otherwise it is taken with
a warning.
"""

import re
import shlex
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from cbm_gym.files.text import folded
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError

EXACT, CLOSE, LOOSE = range(3)
_PLAIN = EXACT, 0  # the grade and rank of a role's first name

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
_FILLER = re.compile(
    r"\d+|id|no|nr|num|number|of|on|at|node|point|station|stop|inspect(ion)?|survey|index|value"
    r"|utm|pos|position|m|deg|degrees|decimal|dd|wgs\d*"
)
_ALONG = {"m", "km", "mi", "ft", "pos", "position"}


class Role(NamedTuple):
    """The words for a column, in order of preference. `a|b` are equally good.

    `hints` come after the names, and are never exact. A heading with a word of `never` does not
    fit. Roles that are `paired` go together word for word, as from with to, and start with end.
    Those fit only loosely with a unit of length, as in from_m, for that is a place along a road.
    """

    names: tuple[str, ...]
    hints: str = ""
    never: str = ""
    paired: bool = False


class Fit(NamedTuple):
    """How closely a heading fits a role, by the word of that `rank`. The least is preferred."""

    grade: int
    rank: int
    is_qualified: bool  # by a unit or further words
    column: int


Layout = Mapping[str, Role]
Row = tuple[int, list[str]]  # the line, and the cells without surrounding spaces


@lru_cache(2**16)
def words(heading: str) -> tuple[str, ...]:
    """The folded words in turbine_id, TurbineID or "Length (km)". Both xcoord and x are just x."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:coord[a-z]*)", " ", heading[:100])
    return tuple(re.findall(r"[^\W_]+", folded(spaced)))


def given_headings(value: Any, roles: Sequence[str]) -> dict[str, str]:
    """The option `columns`, checked: the user's heading for some of these roles."""
    if not isinstance(value, Mapping) or not {folded(str(key)) for key in value} <= set(roles):
        raise InstanceError(f"columns: takes {', '.join(roles)}, not {checks.shown(value)}")
    return {folded(key): checks.text(heading, "columns") for key, heading in value.items()}


def with_headings(layout: Layout, given: Mapping[str, str]) -> Layout:
    """A layout in which the user's heading is the only name of its role."""
    return {**layout, **{key: Role((heading,)) for key, heading in given.items()}}


def fits(headings: Sequence[str], role: Role) -> list[Fit]:
    """The headings that fit a role, the preferred one first."""
    listed = enumerate([*role.names, *role.hints.split()])
    ranks = {folded(word): rank for rank, name in listed for word in (name, *name.split("|"))}
    found = []
    for column, heading in enumerate(headings):
        written, said = folded(heading.lstrip("#")), words(heading)
        bare = written if written in ranks else _UNIT.sub("", written[:100])
        if ranks.get(bare, len(role.names)) < len(role.names):
            found.append(Fit(EXACT, ranks[bare], bare != written, column))
        elif ranks.keys() & said and set(role.never.split()).isdisjoint(said):
            rank = min(ranks[word] for word in said if word in ranks)
            is_close = all(word in ranks or _FILLER.fullmatch(word) for word in said)
            found.append(Fit(CLOSE if is_close else LOOSE, rank, len(said) > 1, column))
    along = [fit for fit in found if role.paired and _ALONG & {*words(headings[fit.column])}]
    return sorted(fit._replace(grade=LOOSE) if fit in along else fit for fit in found)


def candidates(headings: Sequence[str], layout: Layout) -> dict[str, list[Fit]]:
    """Each role's `fits`, less the columns that others take. One without its partner is loose."""
    found = {key: fits(headings, role) for key, role in layout.items()}
    if all(role.paired for role in layout.values()):
        shared = set.intersection(*({fit.rank for fit in each} for each in found.values()))
        for key, each in found.items():
            unpaired = [fit._replace(grade=LOOSE) if fit.rank else fit for fit in each]
            found[key] = [x for x in each if x.rank in shared or x[:2] == _PLAIN] or unpaired
    for key in sorted(found, key=lambda key: found[key][:1]):
        taken = [fit.column for fit in found[key][:1]]
        for other in found.keys() - {key}:
            found[other] = [fit for fit in found[other] if fit.column not in taken]
    return found


def choose_columns(header: Row, layout: Layout, wanted: str) -> dict[str, int]:
    """Each role's column, by the rule above. `wanted` says in words what the table needs."""
    line, headings = header
    found = candidates(headings, layout)
    if lacking := [key for key in layout if not found[key]]:
        raise InstanceError(
            f"needs a header with the columns {wanted}; nothing in {checks.shown(headings)} fits "
            f"{' or '.join(lacking)}, so set {column_option(dict.fromkeys(lacking, 'HEADING'))}"
        )
    taken = {key: headings[each[0].column] for key, each in found.items()}
    for key, (first, *others) in found.items():
        heading = taken[key]
        if folded(heading) in (folded(headings[fit.column]) for fit in others):
            raise InstanceError(f"line {line}: duplicate column {folded(heading)!r}")
        if first[:2] == _PLAIN:
            others = [fit for fit in others if fit.grade < LOOSE and len(layout[key].names) > 1]
        rivals = [fit for fit in others if fit.grade < LOOSE or fit.rank <= first.rank]
        named = ", ".join(repr(headings[fit.column]) for fit in rivals[:5])
        doubt = f"both {heading!r} and {named} fit the column {key}"
        offer = column_option(taken if layout[key].paired else {key: heading})
        latest = first.rank if first.is_qualified else first.rank - 1  # start beats start_x
        if first.grade > EXACT and any(fit.rank <= latest for fit in rivals):
            raise InstanceError(f"{doubt}; say which, as in {offer}")
        if rivals or first.grade == LOOSE:
            doubt = doubt if rivals else f"only a loose fit was found for the column {key}"
            checks.warn(f"{doubt}, and {heading!r} is taken; name another, or confirm with {offer}")
    return {key: each[0].column for key, each in found.items()}


def column_option(headings: Mapping[str, str]) -> str:
    """The option that names these columns, as a message offers it."""
    flags = (f"--column {shlex.quote(f'{key}={heading}')}" for key, heading in headings.items())
    return f"columns={headings!r} ({' '.join(flags)})"
