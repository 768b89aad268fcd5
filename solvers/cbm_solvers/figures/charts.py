"""Figures with axes: thresholds, sweeps and learning curves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, PercentFormatter

from cbm_gym.drawing.layout import shortened
from cbm_gym.drawing.shapes import BLUE, FAINT, GREEN, INK, MUTED, PAPER, VERMILION
from cbm_gym.model.errors import InputError, check_choice
from cbm_solvers.analysis import Sweep, Thresholds
from cbm_solvers.analysis.sensitivity import MEANINGS

# The colours of Okabe and Ito. Each series has its own marker too.
_COLOURS = (BLUE, VERMILION, GREEN, "#cc79a7", "#e69f00", "#56b4e9", INK)
_MARKERS = "os^DvPXh"
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_ABOVE = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}  # for a legend
_NARROW = {"columnspacing": 1, "handlelength": 1.4, "handletextpad": 0.4}
_ASSETS_PER_COLUMN = 28
_TIMINGS = {
    "two or more conditions earlier": "#08306b",
    "one earlier": "#5ba3d0",
    "as when alone": "#e4e8ec",
    "later": "#f0a868",
    "never": "#8f1d21",
}


class CurvePoint(Protocol):
    """A score during training, such as a point of `cbm_training.curve.read_curve`."""

    steps: int
    cost: float
    half_width: float
    reference: float
    reference_kind: str


def plot_thresholds(thresholds: Mapping[str, Thresholds]) -> Figure:
    """For each asset, how its thresholds in the fleet compare with its threshold alone."""
    assets = list(thresholds.values())
    columns = math.ceil(len(assets) / _ASSETS_PER_COLUMN)
    rows = math.ceil(len(assets) / columns)
    figure = _figure(max(7.5, 3.7 * columns), 1.25 + (0.3 if rows < 12 else 0.2) * rows)
    for column, axes in enumerate(figure.subplots(1, columns, squeeze=False)[0]):
        shown = assets[column * rows : (column + 1) * rows]
        shares, places = np.array([_timing_shares(asset) for asset in shown]).T, range(len(shown))
        for share, end, colour in zip(shares, shares.cumsum(0), _TIMINGS.values(), strict=True):
            axes.barh(places, share, 0.74, end - share, color=colour)
        names = [f"{shortened(a.node)} ({a.alone if a.alone < math.inf else '–'})" for a in shown]
        axes.set_yticks(places, names, **_LITERAL)
        axes.set(xlim=(0, 1), ylim=(rows - 0.5, -0.5))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        _dress(axes, x="share of the other assets' conditions", grid=False)
    figure.axes[0].set_ylabel("asset (threshold alone)", color=MUTED, size=9)
    _legend(figure, figure.axes[0].containers, list(_TIMINGS), loc="outside upper center", ncols=5)
    return figure


def plot_sweep(sweep: Sweep, *, policy: str | None = None) -> Figure:
    """The gap of every policy, and the cost and behaviour of one: by default the first."""
    policy = next(iter(sweep.scores)) if policy is None else policy
    check_choice("policy", policy, sweep.scores)
    figure, scores, name = _figure(11.5, 7), sweep.scores[policy], shortened(policy)
    panels = figure.subplots(2, 3, gridspec_kw={"hspace": 0.08, "wspace": 0.05})
    costs, gaps, bounds, periods, available, preventive = panels.flat

    def part(field: str) -> list[float]:
        return [getattr(found.breakdown, field) for found in scores]

    def chart(axes: Axes, title: str, series: Mapping[str, Sequence[float]]) -> None:
        for k, points in enumerate(series.values()):
            axes.plot(sweep.values, points, **_style(k))
        _dress(axes, MEANINGS[sweep.parameter])
        columns = 4 if sum(map(len, series)) <= 32 else 3
        if any(series):
            _legend(axes, axes.lines, list(series), ncols=columns, **_ABOVE, **_NARROW)
        room = 8 + 14 * math.ceil(len(series) / columns)
        axes.set_title(title, loc="left", size=10.5, color=INK, pad=room, y=1, **_LITERAL)
        if sweep.parameter not in ("travel", "discount") and sweep.values[0] > 0:
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_formatter("{x:g}")
        if axes not in (costs, bounds):
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.6g}%")

    parts = {kind: part(f"{kind}_cost") for kind in ("downtime", "repair", "travel")}
    chart(costs, f"Cost and its parts ({name})", parts | {"total": [s.cost for s in scores]})
    others = {key: found for key, found in sweep.scores.items() if key != "optimal"} or sweep.scores
    bounded = any(found.reference_kind == "lower_bound" for found in scores)
    title = "At most this far from optimal" if bounded else "Gap to the optimum"
    chart(gaps, title, {key: [s.gap for s in found] for key, found in others.items()})
    totals = {key: [s.cost for s in found] for key, found in others.items()}
    totals["lower bound" if bounded else "optimum"] = [found.reference for found in scores]
    chart(bounds, "Cost of each policy", totals)
    for k, found in enumerate(others.values()):
        if all(s.reference > 0 and math.isfinite(s.gap) for s in found):
            gap, error = np.array([(s.gap, s.half_width / s.reference) for s in found]).T
            band = gap - error, gap + error
            gaps.fill_between(sweep.values, *band, color=_style(k)["color"], alpha=0.15, lw=0)
    shares = {kind: part(f"{kind}_share") for kind in ("idle", "repair", "travel")}
    chart(periods, f"Share of the periods ({name})", shares)
    chart(available, f"Availability ({name})", {"": part("availability")})
    chart(preventive, f"Preventive repairs ({name})", {"": part("preventive_share")})
    for axes in periods, preventive:
        axes.set_ylim(-0.03, 1.03)
    return figure


def plot_learning_curves(curves: Mapping[str, Sequence[CurvePoint]]) -> Figure:
    """Cost against training steps, with 95% intervals, for runs on one instance, by name."""
    if not curves or not all(curves.values()):
        raise InputError("curves: needs at least one curve, and a point on each")
    figure = _figure(7.5, 4)
    axes, first = figure.subplots(), next(iter(curves.values()))[0]
    for k, points in enumerate(curves.values()):
        steps, cost, error = np.array([(p.steps, p.cost, p.half_width) for p in points]).T
        axes.plot(steps, cost, **_style(k))
        axes.fill_between(steps, cost - error, cost + error, color=_style(k)["color"], alpha=0.15)
    axes.axhline(first.reference, color=INK, linestyle="--", linewidth=1)
    _legend(axes, axes.lines, [*curves, first.reference_kind.replace("_", " ")], loc="upper right")
    _dress(axes, x="training steps", y="cost")
    axes.update_datalim([(0, first.reference)])
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    if 0 < 4 * first.reference < axes.dataLim.ymax:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    return figure


def _timing_shares(asset: Thresholds) -> list[float]:
    """In the order of `_TIMINGS`."""
    repaired = np.isfinite(asset.fleet)
    sooner = min(asset.alone, asset.failed + 1) - asset.fleet
    kinds = [sooner >= 2, sooner == 1, sooner == 0, repaired & (sooner < 0), ~repaired]
    return [float(kind.mean()) for kind in kinds]


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), facecolor=PAPER, layout="constrained")


def _style(series: int) -> dict[str, Any]:
    colour, marker = _COLOURS[series % len(_COLOURS)], _MARKERS[series % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 4.5, "linewidth": 1.6}


def _dress(axes: Axes, x: str, y: str = "", *, grid: bool = True) -> None:
    axes.set_xlabel(x, color=MUTED, size=9)
    axes.set_ylabel(y, color=MUTED, size=9)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(FAINT)
    axes.tick_params(color=FAINT, labelcolor=INK, labelsize=8.5)
    axes.tick_params(axis="y", length=0)
    if grid:
        axes.grid(axis="y", color="#e9edf1")
        axes.set_axisbelow(True)


def _legend(owner: Axes | Figure, handles: Sequence[Any], names: list[str], **where: Any) -> None:
    """Names are set afterwards, as Matplotlib drops those that begin with an underscore."""
    legend = owner.legend(handles, ["name"] * len(names), frameon=False, fontsize=8.5, **where)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=shortened(name, 40), color=INK, **_LITERAL)
