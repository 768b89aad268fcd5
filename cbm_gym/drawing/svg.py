"""Painting shapes as SVG elements, for pages. The y axis of SVG points down."""

from collections.abc import Iterable
from html import escape

from cbm_gym.drawing.layout import Box
from cbm_gym.drawing.shapes import Disc, Polygon, Shape

SCALE = 100  # browsers set very small fonts badly


def view_box(box: Box) -> str:
    """The attribute `viewBox` that shows `box`."""
    return _numbers(box.left, -box.bottom - box.height, box.width, box.height)


def coordinates(point: complex) -> str:
    """A point as "x y"."""
    return _numbers(point.real, -point.imag)


def elements(shapes: Iterable[Shape]) -> str:
    """The markup of the shapes, in order. Text is escaped."""
    return "".join(map(_element, shapes))


def _element(shape: Shape) -> str:
    if isinstance(shape, Polygon):
        corners = " ".join(coordinates(shape.centre + corner) for corner in shape.corners)
        return f'<polygon points="{corners}" fill="{shape.colour}"/>'
    x, y = coordinates(shape.centre).split()
    if isinstance(shape, Disc):
        rim = f'fill="none" stroke="{shape.colour}" stroke-width="{_numbers(shape.line)}"'
        style = rim if shape.line else f'fill="{shape.colour}"'
        return f'<circle cx="{x}" cy="{y}" r="{_numbers(shape.radius)}" {style}/>'
    anchor = "middle" if shape.centred else "start"
    return (
        f'<text x="{x}" y="{y}" font-size="{_numbers(shape.size)}" fill="{shape.colour}" '
        f'text-anchor="{anchor}" dominant-baseline="central">{escape(shape.text)}</text>'
    )


def _numbers(*values: float) -> str:
    return " ".join(f"{SCALE * value:.1f}" for value in values)
