"""Instances on common families of graphs. The same arguments always give the same instance.

`draw` gives a random instance of a family. Every other generator takes these keywords:

    assets          "all", a list as in an instance file, or a count to place at random
    seed            for all that is random; 0
    deterioration   a matrix or a CSV file; `stepwise_deterioration()`
    scale           the matrix's labels from new to failed; the order of its rows
    repair          one cost or one per condition; from 2 to 4 with wear, and 8 once failed
    downtime        10
    travel          0.5
    discount        0.99
    repair_periods  one number or one per condition; 1
    resources       a count, or their starting nodes; 1
    signals         what each condition shows; itself
    objective       "discounted", or "average", which takes no discount
    start, name, description

Unless a generator says otherwise, every node holds an asset.
"""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, pairwise
from pathlib import Path
from typing import Unpack

from cbm_gym.files.coordinates import Coordinates, Point, pairs_within
from cbm_gym.files.network import Network, NetworkOptions
from cbm_gym.generators.families import draw
from cbm_gym.generators.fleet import Settings, populate, random_numbers, stepwise_deterioration
from cbm_gym.model import checks, graph
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.fields import check_asset_count
from cbm_gym.model.instance import Instance
from cbm_gym.runtime.atomic import StrPath

__all__ = [
    "banana_tree",
    "complete",
    "cycle",
    "draw",
    "grid",
    "path",
    "random_geometric",
    "sites",
    "star",
    "stepwise_deterioration",
]


def banana_tree(
    bunches: int = 2, leaves: int = 2, stem: int = 2, **settings: Unpack[Settings]
) -> Instance:
    """Bunches of leaves, each on a stem of `stem` edges from the root. Assets are on the leaves.

    The resource starts at the root. The defaults give the graph of the built-in banana.
    """
    bunches, leaves, stem = _sizes(bunches=bunches, leaves=leaves, stem=stem)
    graph.check_size("banana tree", nodes=1 + bunches * (stem + leaves))
    points: dict[str, Point] = {"root": (0, 0)}
    pairs: list[tuple[str, str]] = []
    tips = []
    for bunch in range(bunches):
        turn = bunch / bunches
        stalk = [f"b{bunch}s{step}" for step in range(1, stem + 1)]
        points |= {node: _polar(step, turn) for step, node in enumerate(stalk, start=1)}
        pairs += pairwise(["root", *stalk])
        for leaf in range(leaves):
            tips.append(f"b{bunch}l{leaf}")
            spread = ((leaf + 0.5) / leaves - 0.5) / max(bunches, 4)
            points[tips[-1]] = _polar(stem + 1, turn + spread)
            pairs.append((stalk[-1], tips[-1]))
    settings.setdefault("assets", tips)
    _start_at("root", settings)
    return _instance("banana-tree", points, pairs, settings)


def path(nodes: int, **settings: Unpack[Settings]) -> Instance:
    """The nodes 0, 1, … in a line. One node gives a lone asset."""
    (nodes,) = _sizes(nodes=nodes)
    points = {str(node): (node, 0) for node in range(nodes)}
    return _instance("path", points, pairwise(points), settings)


def cycle(nodes: int, **settings: Unpack[Settings]) -> Instance:
    """The nodes 0, 1, … in a ring of three or more."""
    points = _ring(*_sizes(nodes=checks.whole_number(nodes, "nodes", 3)))
    return _instance("cycle", points, pairwise([*points, "0"]), settings)


def star(leaves: int, **settings: Unpack[Settings]) -> Instance:
    """The leaves 0, 1, … around a hub. Assets are on the leaves; the resource starts at the hub."""
    points = _ring(*_sizes(leaves=leaves))
    settings.setdefault("assets", list(points))
    _start_at("hub", settings)
    return _instance("star", points | {"hub": (0, 0)}, [("hub", tip) for tip in points], settings)


def sites(
    sizes: Sequence[int] | Mapping[str, int],
    roads: Sequence[Sequence[str | int]] | StrPath | Network | None = None,
    **settings: Unpack[Settings],
) -> Instance:
    """Identical assets at a few sites, each the leaves of a hub, so that `solve` can count them.

    `sizes` are the counts of assets at the hubs A, B, …, or by the hubs' names. `roads` are edges
    or a network file that hold the hubs; by default each is three periods from a depot. The assets
    are named A.1, A.2, …, and the resource starts at the roads' first node.
    """
    if not isinstance(sizes, Mapping):
        listed = checks.items(sizes, "sizes")
        sizes = {chr(ord("A") + k % 26) * (1 + k // 26): size for k, size in enumerate(listed)}
    counts = [checks.whole_number(size, f"sizes: {hub}", 1) for hub, size in sizes.items()]
    check_asset_count(sum(counts))
    if isinstance(roads, str | os.PathLike):
        from cbm_gym.files.network_files import read_network  # it loads the XML parser

        roads = read_network(Path(roads), NetworkOptions())
    elif not isinstance(roads, Network):
        spokes = [("depot", hub, 3) for hub in sizes]
        edges = graph.checked_edges(spokes if roads is None else roads)
        roads = Network(graph.named_nodes(edges), edges)
    leaves = []
    for hub, count in zip((roads.name_of(hub, "sizes") for hub in sizes), counts, strict=True):
        if hub not in roads.nodes:
            raise InstanceError(
                f"sizes: the roads do not reach the {checks.unknown_node(hub, roads.nodes)}"
            )
        leaves += [(hub, f"{hub}.{k + 1}", 1) for k in range(count)]
    assets = [leaf for _, leaf, _ in leaves]
    if taken := set(assets) & set(roads.nodes):
        raise InstanceError(f"roads: the name {min(taken)!r} is needed for an asset")
    defaults: Settings = {"name": "sites", "assets": assets}
    _start_at(roads.nodes[0], settings)
    whole = dataclasses.replace(roads, nodes=(*roads.nodes, *assets), edges=(*roads.edges, *leaves))
    return populate(whole, **defaults | settings)


def grid(rows: int, columns: int | None = None, **settings: Unpack[Settings]) -> Instance:
    """A grid, square by default, whose nodes are named r0c0, r0c1, …"""
    rows, columns = _sizes(rows=rows, columns=rows if columns is None else columns)
    graph.check_size("grid", nodes=rows * columns)
    names = [[f"r{row}c{column}" for column in range(columns)] for row in range(rows)]
    points = {node: (x, rows - 1 - y) for y, row in enumerate(names) for x, node in enumerate(row)}
    lines = [*names, *zip(*names, strict=True)]
    return _instance("grid", points, [pair for line in lines for pair in pairwise(line)], settings)


def complete(nodes: int, **settings: Unpack[Settings]) -> Instance:
    """The nodes 0, 1, …, each one period from every other."""
    (nodes,) = _sizes(nodes=nodes)
    graph.check_size("complete graph", edges=math.comb(nodes, 2))
    points = _ring(nodes)
    return _instance("complete", points, combinations(points, 2), settings)


def random_geometric(
    nodes: int, *, reach: float | None = None, **settings: Unpack[Settings]
) -> Instance:
    """Random points in the unit square, joined if they lie within `reach`.

    By default the reach starts at 1 / √nodes and grows by tenths until the graph is connected.
    """
    (nodes,) = _sizes(nodes=nodes)
    drawn = random_numbers(settings.get("seed", 0), 2 * nodes, stream=1).reshape(-1, 2).round(6)
    points = {str(node): (x, y) for node, (x, y) in enumerate(drawn.tolist())}
    radius = 1 / math.sqrt(nodes) if reach is None else checks.positive(reach, "reach")
    while True:
        pairs = pairs_within(Coordinates(points), radius)
        if reach is not None or len(graph.connected_parts(list(points), pairs)) == 1:
            break
        radius *= 1.1
    with checks.within(f"with reach {radius:g}"):
        graph.check_connected(list(points), pairs)
    return _instance("random-geometric", points, pairs, settings)


def _sizes(**sizes: int) -> list[int]:
    checked = [checks.whole_number(size, name, 1) for name, size in sizes.items()]
    graph.check_size("graph", nodes=max(checked))
    return checked


def _start_at(node: str, settings: Settings) -> None:
    """Make `node` the start, unless the settings say where the resources are."""
    if not checks.is_list(settings.get("resources")):
        settings.setdefault("start", node)


def _polar(radius: float, turn: float) -> Point:
    angle = math.tau * turn
    return round(-radius * math.cos(angle), 6), round(radius * math.sin(angle), 6)


def _ring(nodes: int) -> dict[str, Point]:
    return {str(node): _polar(1, 0.25 + node / nodes) for node in range(nodes)}


def _instance(
    family: str, points: Mapping[str, Point], pairs: Iterable[tuple[str, str]], settings: Settings
) -> Instance:
    settings.setdefault("name", family)
    return populate(Network(tuple(points), tuple((u, v, 1) for u, v in pairs), points), **settings)
