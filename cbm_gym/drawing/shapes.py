"""What a drawing is made of, whatever paints it.

Nothing is told by hue alone: each colour scale runs from light to dark, assets show their condition
as a number, and each action has a mark of its own form.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym.drawing.layout import ASSET_RADIUS, LETTER_WIDTH, Box, Layout, shortened
from cbm_gym.model.instance import Instance
from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.states import conditions_of, places_of
from cbm_gym.runtime.arrays import Integers

INK, MUTED, FAINT, PAPER = "#1f2933", "#66727f", "#c9d0d8", "#ffffff"
BLUE, GREEN, VERMILION = "#0072b2", "#008561", "#d55e00"
WEAR = ("#fffdf5", "#fde3a0", "#f59a45", "#8f1d21")

_LONGEST_TAG = 9  # characters


class Disc(NamedTuple):
    centre: complex
    radius: float
    colour: str
    line: float = 0  # if given, only the rim is drawn, in this width


class Polygon(NamedTuple):
    centre: complex
    corners: Sequence[complex]  # from the centre
    colour: str


class Text(NamedTuple):
    centre: complex
    text: str
    size: float
    colour: str
    centred: bool = True  # or else it begins at `centre`


Shape = Disc | Polygon | Text


def state(layout: Layout, observation: Integers, last_action: ArrayLike = IDLE) -> list[Shape]:
    """The resources and the nodes in one state, to paint over the `background`."""
    instance, (at, busy) = layout.instance, places_of(layout.instance, observation)
    shapes = [shape for node in at for shape in resource(layout.points[node], layout.radii[node])]
    shapes += nodes(layout, conditions_of(instance, observation).tolist())
    for node in at[np.equal(last_action, REPAIR) & (at < len(instance.assets)) & (busy == 0)]:
        shapes += action_mark(layout, node, REPAIR)
    return shapes + tags(layout, observation)


def tags(layout: Layout, observation: Integers) -> list[Shape]:
    """At each node, who is busy for how long, and which others of a team are there."""
    at, busy = places_of(layout.instance, observation)
    shapes, team = [], len(at) > 1
    for node in np.unique(at):
        working, free = (np.flatnonzero((at == node) & which) for which in (busy > 0, busy == 0))
        labels = [(f"{j}: {busy[j]}" if team else str(busy[j]), GREEN) for j in working]
        if team and len(free):
            labels.append((shortened(",".join(map(str, free)), _LONGEST_TAG), BLUE))
        above = 1j * (layout.radii[node] + 0.07)
        for (text, colour), side in zip(labels, (above, -above), strict=False):
            shapes += tag(layout.points[node] + side, text, colour)
    return shapes


def background(layout: Layout) -> list[Shape]:
    """The edges and the names."""
    graph, points, assets = layout.instance.graph, layout.points, len(layout.instance.assets)
    shapes: list[Shape] = [
        _bar(points[node], points[other], 0.035, FAINT)
        for node in range(len(points))
        for other in graph.around(node)
        if node < other
    ]
    for node, (text, centre) in layout.names.items():
        shapes.append(Text(centre, text, layout.name_size, INK if node < assets else MUTED))
    return shapes


def nodes(layout: Layout, conditions: Sequence[int]) -> list[Shape]:
    """The assets in their conditions, and the auxiliary nodes."""
    shapes = auxiliary_nodes(layout)
    for node, asset in enumerate(layout.instance.assets):
        shapes += asset_face(layout.points[node], conditions[node], asset.failed)
    return shapes


def auxiliary_nodes(layout: Layout) -> list[Shape]:
    """A dot for each node without an asset."""
    others = range(len(layout.instance.assets), len(layout.points))
    return [Disc(layout.points[node], layout.radii[node], "#98a3af") for node in others]


def asset_face(centre: complex, condition: int, failed: int) -> list[Shape]:
    """An asset, darker with wear. Only a failed one is dark enough to carry white text."""
    share = 1.0 if condition == failed else 0.7 * condition / max(failed - 1, 1)
    return token(centre, ASSET_RADIUS, shade(WEAR, share), str(condition), asset=True, room=1)


def token(
    centre: complex, radius: float, colour: str, text: str, *, asset: bool, room: int = 3
) -> list[Shape]:
    """A node that carries a number, with `room` for so many characters. An asset has a dark rim."""
    size = radius * min(1.15, 1.6 / (LETTER_WIDTH * max(len(text), room)))
    light = np.dot(_channels(colour), [0.3, 0.59, 0.11]) > 140
    return [
        Disc(centre, radius, colour),
        Disc(centre, radius, INK, line=0.04) if asset else Disc(centre, radius, FAINT, line=0.015),
        Text(centre, text, size, INK if light else PAPER),
    ]


def resource(centre: complex, radius: float) -> list[Shape]:
    """A broad collar, to paint under the node at which the resource stands."""
    return [Disc(centre, max(radius + 0.115, 0.2), BLUE)]


def tag(centre: complex, text: str, colour: str, size: float = 0.17) -> list[Shape]:
    """White text on a bar with round ends and a white rim."""
    half = 0.45 * LETTER_WIDTH * size * (len(text) - 1)
    left, right, shapes = centre - half, centre + half, list[Shape]()
    for radius, fill in (0.76 * size, PAPER), (0.66 * size, colour):
        shapes += [Disc(end, radius, fill) for end in (left, right)]
        shapes.append(_bar(left, right, 2 * radius, fill))
    return [*shapes, Text(centre, text, size, PAPER)]


def action_mark(layout: Layout, node: int, action: int, colour: str | None = None) -> list[Shape]:
    """A ring for idling, a cross for a repair, an arrow for travel."""
    centre, radius = layout.points[node], layout.radii[node]
    if action == IDLE:
        return idle_mark(centre, radius, colour or BLUE)
    neighbours = layout.instance.graph.around(node)
    if action == REPAIR:
        edges = layout.points[neighbours] - centre
        corner = max(1 + 1j, -1 + 1j, key=lambda c: np.abs(np.angle(edges / c)).min(initial=0.6))
        return repair_mark(centre + 0.92 * radius * corner, colour or GREEN)
    target = neighbours[action - TRAVEL]
    way = layout.points[target] - centre
    heading = way / abs(way) if way else 1
    length = np.clip(abs(way) - radius - layout.radii[target] - 0.12, 0.1, 0.4)
    return arrow(centre + (radius + 0.04) * heading, length * heading, colour or BLUE)


def idle_mark(centre: complex, radius: float, colour: str = BLUE) -> list[Shape]:
    return [Disc(centre, radius + 0.07, colour, line=0.05)]


def repair_mark(centre: complex, colour: str = GREEN) -> list[Shape]:
    bars = [_bar(centre - 0.085 * way, centre + 0.085 * way, 0.05, PAPER) for way in (1, 1j)]
    return [Disc(centre, 0.15, PAPER), Disc(centre, 0.13, colour), *bars]


def arrow(tail: complex, way: complex, colour: str = BLUE) -> list[Shape]:
    length = abs(way)
    head = min(0.19, length)
    side = [0.03j, length - head + 0.03j, length - head + 0.55j * head]
    outline = np.array([*side, length, *np.conj(side[::-1])])
    return [Polygon(tail, list(outline * way / length), colour)]


def key(entries: Iterable[tuple[list[Shape], str]]) -> tuple[list[Shape], Box]:
    """A row of symbols, each given around 0, with their meanings."""
    shapes: list[Shape] = []
    x, size = 0.4, 0.27
    for symbol, meaning in entries:
        shapes += [shape._replace(centre=shape.centre + x) for shape in symbol]
        shapes.append(Text(x + 0.38, meaning, size, MUTED, centred=False))
        x += 0.53 * size * len(meaning) + 1.1
    return shapes, Box(0, -0.4, x - 0.5, 0.8)


def condition_key(failed: int) -> list[tuple[list[Shape], str]]:
    """The entries of a `key` that explain the assets."""
    worn = [(asset_face(0, failed - 1, failed), "worn")] if failed > 1 else []
    return [(asset_face(0, 0, failed), "new"), *worn, (asset_face(0, failed, failed), "failed")]


def resource_key(instance: Instance) -> list[tuple[list[Shape], str]]:
    """The entries of a `key` that explain the resources and their `tags`."""
    team = instance.num_resources > 1
    entries = [(tag(0, "0", BLUE, 0.28) if team else resource(0, 0.08), "resource")]
    if instance.longest_repair > 1:
        symbol = tag(-0.1, "0: 2", GREEN, 0.26) if team else tag(0, "2", GREEN, 0.26)
        entries.append((symbol, "busy for 2 more"))
    return entries


def action_key() -> list[tuple[list[Shape], str]]:
    """The entries of a `key` that explain the actions."""
    return [(idle_mark(0, 0.1), "idle"), (arrow(-0.2, 0.45), "travel"), (repair_mark(0), "repair")]


def shade(scale: Sequence[str], share: float) -> str:
    """The colour so far along a scale."""
    stops = np.array([_channels(colour) for colour in scale])
    mixed = (np.interp(share, np.linspace(0, 1, len(scale)), channel) for channel in stops.T)
    return "#" + bytes(round(float(value)) for value in mixed).hex()


def _channels(colour: str) -> list[int]:
    return list(bytes.fromhex(colour[1:]))


def _bar(start: complex, end: complex, width: float, colour: str) -> Polygon:
    way = end - start
    across = 0.5j * width * way / (abs(way) or 1)
    return Polygon(start, [across, way + across, way - across, -across], colour)
