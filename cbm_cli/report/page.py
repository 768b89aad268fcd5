"""The report as one HTML file that loads nothing, with the drawing and the data for its script."""

import base64
import math
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cbm_cli.console import printable
from cbm_gym import Instance, __version__
from cbm_gym.drawing import shapes, svg
from cbm_gym.drawing.layout import lay_out
from cbm_gym.process.actions import TRAVEL
from cbm_gym.process.states import all_states, condition_counts, conditions_of, nodes_of
from cbm_gym.runtime.formatting import format_count
from cbm_solvers import analysis, figures
from cbm_solvers.analysis.decider import Decider
from cbm_solvers.analysis.study import PolicyStudy, Study
from cbm_solvers.figures.saving import figure_bytes
from cbm_solvers.scoring.results import format_above_best, format_gap

_PIXELS_PER_INCH = 104

_EPISODES = 3
_PERIODS = 300
_HALO = "#fbe0cc"


def render_page(study: Study, curves: Mapping[str, Any]) -> str:
    """The whole page, with learning curves. What comes from the user's files is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cbm_cli.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters |= {
        "picture": _picture,
        "count": format_count,
        "above_best": format_above_best,
        "gap": lambda score: format_gap(score).replace("inf%", "∞"),
        "percent": lambda share, digits=1: _number(round(share, digits + 2) + 0.0, f".{digits}%"),
        "fixed": lambda value, digits=2: _number(value, f",.{digits}f"),
    }
    return environment.get_template("report.html").render(
        study=study,
        curves=curves,
        instance=study.instance,
        figures=figures,
        board=board(study.instance),
        data=script_data(study),
        version=__version__,
    )


def _picture(figure: Figure) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts set the text
        content = base64.b64encode(figure_bytes(figure, "svg")).decode()
    width = round(_PIXELS_PER_INCH * figure.get_figwidth())
    return {"source": f"data:image/svg+xml;base64,{content}", "width": width}


def _number(value: float, form: str) -> str:
    return "–" if math.isnan(value) else "∞" if math.isinf(value) else format(value, form)


def board(instance: Instance) -> dict[str, Any]:
    """The parts of the drawing that never change, for the template."""
    layout = lay_out(instance)
    wear = shapes.condition_key(max(condition_counts(instance)) - 1)
    loses = [shapes.Disc(0, 0.33, _HALO), *shapes.arrow(-0.2, 0.45, shapes.VERMILION)], "loses"
    return {
        "view_box": svg.view_box(layout.box),
        "width": layout.box.width,
        "background": svg.elements(shapes.background(layout)),
        "auxiliary": svg.elements(shapes.auxiliary_nodes(layout)),
        "assets": [svg.coordinates(point) for point in layout.points[: len(instance.assets)]],
        "explorer_key": _key([*wear, *shapes.action_key(), loses]),
        "replay_key": _key([*wear, *shapes.resource_key(instance), *shapes.action_key()[1:]]),
    }


def script_data(study: Study) -> dict[str, Any]:
    """All that the script reads."""
    instance, layout = study.instance, lay_out(study.instance)
    places = list(zip(layout.points, layout.radii, strict=True))
    marks = [
        [shapes.action_mark(layout, node, a, "currentColor") for a in range(TRAVEL + degree)]
        for node, degree in enumerate(instance.graph.degrees)
    ]
    replayed = [studied for studied in study.chosen if not studied.tabulated]
    if study.optimal and (replayed or not study.optimal.tabulated):
        replayed.insert(0, study.optimal)
    return {
        "nodes": instance.nodes,
        "sizes": condition_counts(instance),
        "costName": "cost" if instance.is_average else "discounted cost",
        "team": instance.num_resources,
        "start": conditions_of(instance, instance.state()).tolist(),
        "hasOptimum": study.optimal is not None,
        "faces": {
            size: [svg.elements(shapes.asset_face(0, x, size - 1)) for x in range(size)]
            for size in set(condition_counts(instance))
        },
        "marks": [list(map(svg.elements, by_action)) for by_action in marks],
        "halos": [svg.elements([shapes.Disc(at, size + 0.2, _HALO)]) for at, size in places],
        "resources": [svg.elements(shapes.resource(*place)) for place in places],
        "tables": [_table(study, studied) for studied in study.policies if studied.tabulated],
        "replays": [_replay(study, studied) for studied in replayed],
    }


def _table(study: Study, studied: PolicyStudy) -> dict[str, Any]:
    """For every state, twice the action, plus 1 if the action is not optimal."""
    instance = study.instance
    decider = Decider(studied.policy, instance)
    judge = Decider(study.optimal.policy, instance) if study.optimal else decider
    codes = np.empty(instance.num_states, np.min_scalar_type(2 * instance.num_actions))
    for batch, states in all_states(instance):
        actions = decider.shortfall(states).argmin(axis=1)
        codes[batch] = 2 * actions + ~judge.chosen(states)[np.arange(len(states)), actions]
    return {"name": studied.name, "codes": _packed(codes)}


def _replay(study: Study, studied: PolicyStudy) -> dict[str, Any]:
    """Each episode's periods: conditions, nodes and actions; tags; the discounted cost so far."""
    instance, layout = study.instance, lay_out(study.instance)
    weights, episodes = instance.discount ** np.arange(_PERIODS), []
    for seed in range(study.seed, study.seed + _EPISODES):
        played = analysis.episode(studied.policy, instance, periods=_PERIODS, seed=seed)
        conditions = conditions_of(instance, played.states)
        rows = np.column_stack([conditions, nodes_of(instance, played.states), played.actions])
        tags = "\n".join(svg.elements(shapes.tags(layout, state)) for state in played.states)
        episodes.append(
            {
                "rows": _packed(rows.astype(np.min_scalar_type(rows.max()))),
                "tags": _packed(np.frombuffer(tags.encode(), np.uint8)),
                "costs": np.cumsum(weights * played.costs).round(2).tolist(),
            }
        )
    return {"name": studied.name, "episodes": episodes}


def _packed(numbers: NDArray[np.unsignedinteger[Any]]) -> dict[str, Any]:
    content = numbers.astype(numbers.dtype.newbyteorder("<")).tobytes()
    return {"bytes": numbers.itemsize, "data": base64.b64encode(zlib.compress(content)).decode()}


def _key(entries: list[tuple[list[shapes.Shape], str]]) -> dict[str, Any]:
    drawn, box = shapes.key(entries)
    return {"view_box": svg.view_box(box), "elements": svg.elements(drawn)}
