"""A network that comes from outside, as a file or a networkx graph, made fit for an instance."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any, NamedTuple

from cbm_gym.files.columns import Layout, given_headings, with_headings, words
from cbm_gym.files.coordinates import Coordinates, Point
from cbm_gym.files.tables import is_number, warn_of_summaries
from cbm_gym.files.text import option, warn_of_similar_names
from cbm_gym.model import checks, graph
from cbm_gym.model.errors import InstanceError

NETWORK_ROLES = ("from", "to", "id", "x", "y", "longitude", "latitude")  # of the columns

_LENGTH = re.compile(
    r"len|\w*length|dist|distance|weight|(travel|drive)?time|duration|cost|period|k?m|mi|ft|feet"
    r"|mile|(kilo)?met(er|re)|h|hr|hour|min|minute|sec|second|day"
)


@dataclass(frozen=True)
class Network:
    """Named nodes and the edges between them.

    `aliases` are other names for nodes. `reading` says how a file was understood.
    """

    nodes: tuple[str, ...]
    edges: tuple[graph.Edge, ...]
    positions: Mapping[str, Point] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    reading: str = ""

    def name_of(self, value: Any, field: str) -> Any:
        """The name of the node that a user refers to. One on a trip, with a ~, may be longer."""
        name = value if isinstance(value, str) and "~" in value else checks.node_name(value, field)
        return self.aliases.get(name, name)

    def described(self, reading: str, coordinates: Coordinates | None = None) -> "Network":
        """The same network with its reading, and with its nodes' positions."""
        drawn = coordinates.planar() if coordinates else {}
        positions = {node: drawn[node] for node in self.nodes if node in drawn}
        return replace(self, positions=positions, reading=reading)


@dataclass(frozen=True)
class NetworkOptions:
    """How to read a network: the keys under `network` in an instance file, besides `file`."""

    length: str | None = None
    speed: float | None = None
    reach: float | None = None
    degrees: bool | None = None
    largest_part: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        by_key = {"length": checks.text, "speed": checks.positive, "reach": checks.positive}
        for key, value in vars(self).items():
            if key == "columns":
                vars(self)[key] = given_headings(value, NETWORK_ROLES)
            elif value is not None:
                vars(self)[key] = by_key.get(key, _truth)(value, key)

    def layouts(self, *known: Layout) -> list[Layout]:
        """Those that have all the columns that the user named, with the user's headings."""
        given = {key: heading for key, heading in self.columns.items() if key != "id"}
        if not (found := [with_headings(x, given) for x in known if given.keys() <= x.keys()]):
            raise InstanceError(f"columns: takes {', or '.join(map(' and '.join, known))}")
        return found

    def trips(self, source: str | None) -> str:
        """How long trips are, in words, if their lengths come from `source`."""
        if source is None:
            return "every trip takes one period"
        rate = "as periods" if self.speed is None else f"at {self.speed:g} a period"
        return f"trips from {source}, {rate}"

    def warn_of_unused_lengths(self, sample: Mapping[str, Any]) -> None:
        """Say that the trips do not follow the lengths that an edge, `sample`, seems to have."""
        if unused := [self.length] if self.length else likely_lengths(sample)[:5]:
            names = " or ".join(map(checks.shown, unused))
            checks.warn(f"the edges' {names} is not used; set both length and speed to use it")


def _truth(value: Any, field: str) -> bool:
    if str(value).lower() not in ("true", "false"):  # our YAML keeps such words as text
        raise InstanceError(f"{field}: must be true or false, not {checks.shown(value)}")
    return str(value).lower() == "true"


class Link(NamedTuple):
    """An edge as it came. Its `length` is in periods, or a distance if there is a speed."""

    u: str
    v: str
    length: float
    place: str = ""  # for messages, if there is a better one than its ends


def simple_network(
    nodes: Sequence[str], links: Sequence[Link], options: NetworkOptions, *, directed: bool = False
) -> Network:
    """A connected, undirected network without loops or parallels, with a notice of each change.

    With a speed, periods = max(1, round(length / speed)).
    """
    graph.check_size("the network", nodes=len(nodes))
    trips = [link for link in links if link.u != link.v]
    edges = [(link.u, link.v, _periods(link, options.speed)) for link in trips]
    simple = graph.shortest_edges(edges)
    if directed:
        checks.warn("directed edges became undirected; of two directions the shorter stays")
    if parallels := len(edges) - len({edge[:2] for edge in edges} if directed else simple):
        checks.warn(f"parallel edges were dropped ({parallels:,}); the shortest stays")
    if loops := len(links) - len(trips):
        checks.warn(f"self-loops were dropped ({loops:,})")
    lengths, speed = [link.length for link in trips], options.speed
    # A speed that just matches the spacing of the nodes is no mistake.
    if speed and {edge[2] for edge in edges} == {1} and fmean(lengths) < 0.9 * speed:
        sizes = f"lengths are {min(lengths):.3g} to {max(lengths):.3g}"
        checks.warn(f"every trip was rounded to one period: {sizes}; is speed in their unit?")
    kept = set(nodes := _connected(nodes, simple, options.largest_part))
    simple = graph.CheckedEdges(edge for edge in simple if edge[0] in kept)
    graph.check_size("with trips expanded", nodes=len(nodes) + sum(edge[2] - 1 for edge in simple))
    warn_of_similar_names(nodes)
    warn_of_summaries(nodes, "a node")
    return Network(tuple(nodes), simple)


def _periods(link: Link, speed: float | None) -> int:
    place = link.place or f"{link.u!r} to {link.v!r}"
    if speed is None:
        return graph.checked_periods(link.length, place)
    if checks.number(link.length, f"{place}: length") < 0:
        raise InstanceError(f"{place}: a length cannot be negative, but is {link.length:g}")
    return graph.checked_periods(max(1, round(min(link.length / speed, 1e300))), place)


def _connected(nodes: Sequence[str], edges: Sequence[graph.Edge], may_cut: bool) -> Sequence[str]:
    """All nodes, or those of the largest connected part if the others may be cut."""
    try:
        graph.check_connected(nodes, edges)
    except InstanceError as error:
        if not may_cut:
            raise InstanceError(f"{error}; {option('largest_part')} keeps the largest") from None
        kept = max(graph.connected_parts(nodes, edges), key=len)
        lost = checks.shown(sorted(set(nodes) - set(kept)))
        share = f"{len(kept):,} of {len(nodes):,} nodes"
        checks.warn(f"only the largest connected part stays, with {share}; dropped: {lost}")
        return kept
    return nodes


def likely_lengths(sample: Mapping[str, Any]) -> list[str]:
    """Of an edge's columns or attributes, those named like a length, or else its only number."""
    named = [x for x in sample if any(_LENGTH.fullmatch(w.removesuffix("s")) for w in words(x))]
    numbers = [x for x in sample if is_number(str(sample[x])) and not {"id", "key"} & {*words(x)}]
    return named or (numbers if len(numbers) == 1 else [])
