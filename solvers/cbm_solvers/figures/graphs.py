"""Figures whose panels are the graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from cbm_gym import InputError
from cbm_gym.drawing import shapes
from cbm_gym.drawing.canvas import frame, paint
from cbm_gym.drawing.layout import Box, Layout, lay_out, shortened
from cbm_gym.drawing.shapes import INK, PAPER, Shape
from cbm_gym.process.states import condition_counts
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.analysis import Decisions, Whereabouts, centrality

_SHARES = ("#eef6fb", "#8fc1e3", "#3d8cc6", "#0d5aa0")
_CENTRALITIES = ("#f6f3fa", "#bfb6dc", "#8c78be", "#5e3fa3")
_VALUES = ("#ffffff", "#f0dfb8", "#c99a4b")
_NEVER = "×"
_ASSET_KEY = shapes.token(0, 0.24, PAPER, "", asset=True), "asset"

# In inches.
_UNIT = 0.7
_LEAST_UNIT = 0.36
_PAGE_WIDTH = 11.0
_LEAST_PANEL_WIDTH = 3.3
_TITLE_HEIGHT = 0.42
_KEY_HEIGHT = 0.4
_GUTTER = 0.2


class _Panel(NamedTuple):
    layout: Layout
    title: str
    shapes: list[Shape]


def plot_decisions(*decisions: Decisions, titles: Sequence[str] = ()) -> Figure:
    """The graph with the conditions and the action at each node. Several stand side by side."""
    if not decisions or (titles and len(titles) != len(decisions)):
        raise InputError("plot_decisions: needs decisions, and either no titles or one for each")
    panels = []
    for found, title in zip(decisions, titles or [""] * len(decisions), strict=True):
        layout = lay_out(found.instance)
        drawn = [*shapes.nodes(layout, found.conditions), *_marks(layout, found)]
        panels.append(_Panel(layout, title, drawn))
    failed = max(condition_counts(decisions[0].instance)) - 1
    return _sheet(panels, min(len(panels), 2), shapes.condition_key(failed) + shapes.action_key())


def plot_positioning(grid: Sequence[Sequence[Decisions]]) -> Figure:
    """Value and action by node, with a row for each level and a column for each travel cost.

    A node shows how much more it costs to start there than at the best node of its panel.
    """
    panels = []
    for found in (found for level in zip(*grid, strict=True) for found in level):
        layout = lay_out(found.instance, roomy=found.values is not None)
        title = f"travel {found.instance.travel:g}, all in condition {max(found.conditions)}"
        if found.values is None:
            drawn = shapes.nodes(layout, found.conditions)
        else:
            excess = (found.values - found.values.min()).round(5)  # ties, within the error bound
            title += f"; least {found.values.min():,.1f}"
            drawn = _tokens(layout, excess, _VALUES, [_brief(value) for value in excess])
        panels.append(_Panel(layout, title, drawn + _marks(layout, found)))
    if not panels:
        raise InputError("plot_positioning: needs at least one travel cost and one level")
    key = [_ASSET_KEY, *shapes.action_key()]
    if grid[0][0].values is not None:
        symbol = shapes.token(0, 0.24, _VALUES[1], "1.5", asset=False)
        key.append((symbol, "cost from this node, above the least"))
    return _sheet(panels, len(grid), key)


def plot_whereabouts(found: Whereabouts) -> Figure:
    """Heat maps of time and of idle time, beside closeness and betweenness."""
    layout, central = lay_out(found.instance, roomy=True), centrality(found.instance)
    closeness = np.nan_to_num(central.closeness, posinf=1)
    visited, idle = found.time > 0, found.idle.sum()
    whose = "the resources'" if found.instance.num_resources > 1 else "all"

    def shares(title: str, values: Floats) -> _Panel:
        texts = np.where(visited, [_brief(100 * value) for value in values], _NEVER)
        return _Panel(layout, title, _tokens(layout, values, _SHARES, texts.tolist()))

    def ranking(title: str, values: Floats) -> _Panel:
        texts = [f"{100 * value:.0f}" for value in values]
        return _Panel(layout, title, _tokens(layout, values - values.min(), _CENTRALITIES, texts))

    panels = [
        shares(f"Presence, % of {whose} periods", found.time),
        ranking("Closeness, % of the highest", closeness / closeness.max()),
        shares(f"Idling, % of the idle periods ({idle:.1%} of all)", found.idle / (idle or 1)),
        ranking("Betweenness, % of shortest paths", central.betweenness),
    ]
    never = (shapes.token(0, 0.24, PAPER, _NEVER, asset=False), "never visited in the long run")
    return _sheet(panels, 2, [_ASSET_KEY, never])


def _marks(layout: Layout, found: Decisions) -> list[Shape]:
    chosen = [(node, action) for node, actions in enumerate(found.actions) for action in actions]
    return [shape for node, action in chosen for shape in shapes.action_mark(layout, node, action)]


def _tokens(layout: Layout, values: Floats, scale: Sequence[str], texts: list[str]) -> list[Shape]:
    """Every node, shaded from 0 to the largest value."""
    drawn, largest = [], max(values.max(), 1e-6)
    for node, text in enumerate(texts):
        colour = shapes.shade(scale, values[node] / largest) if text != _NEVER else PAPER
        asset = node < len(layout.instance.assets)
        drawn += shapes.token(layout.points[node], layout.radii[node], colour, text, asset=asset)
    return drawn


def _brief(value: float) -> str:
    """A number that fits in a node."""
    if value >= 1e4:
        return f"{value:.0e}".replace("e+0", "e")
    if value >= 9.95 or value == 0:
        return f"{value:.0f}"
    return f"{value:.1f}" if value >= 0.095 else f"{value:.2f}"[1:]


def _sheet(panels: Sequence[_Panel], columns: int, key: list[tuple[list[Shape], str]]) -> Figure:
    """Panels of one size, row by row, over a key."""
    rows = -(-len(panels) // columns)
    across = max(panel.layout.box.width for panel in panels)
    down = max(panel.layout.box.height for panel in panels)
    unit = np.clip(_PAGE_WIDTH / max(columns * across, down), _LEAST_UNIT, _UNIT)
    unit = min(unit, _PAGE_WIDTH / max(across, down))
    key_shapes, key_box = shapes.key(key)
    key_width = _KEY_HEIGHT * key_box.width / key_box.height
    cell_width = max(unit * across, _LEAST_PANEL_WIDTH, key_width / columns) + _GUTTER
    cell_height = unit * down + (_TITLE_HEIGHT if any(panel.title for panel in panels) else 0.1)
    width, height = columns * cell_width, rows * cell_height + _KEY_HEIGHT + 0.15
    figure = Figure((width, height), facecolor=PAPER)

    def add(drawn: list[Shape], box: Box, *inches: float) -> None:
        left, bottom, wide, tall = np.divide(inches, (width, height, width, height))
        axes = figure.add_axes((left, bottom, wide, tall))
        frame(axes, box)
        paint(axes, drawn)

    for position, (layout, title, drawn) in enumerate(panels):
        row, column = divmod(position, columns)
        left, bottom = column * cell_width, height - (row + 1) * cell_height
        add(shapes.background(layout) + drawn, layout.box, left, bottom, cell_width, unit * down)
        place = (left + cell_width / 2) / width, (bottom + unit * down + 0.07) / height
        style = {"ha": "center", "size": 10.5, "color": INK}
        figure.text(*place, shortened(title, 80), style, parse_math=False, usetex=False)
    add(key_shapes, key_box, 0, 0.05, width, _KEY_HEIGHT)
    return figure
