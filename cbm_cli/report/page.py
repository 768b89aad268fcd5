"""The report as one HTML file that loads nothing."""

import base64
import math
import warnings
from collections.abc import Mapping
from typing import Any

import jinja2
from matplotlib.figure import Figure

from cbm_cli.console import printable
from cbm_cli.report.boards import board, script_data
from cbm_gym import __version__
from cbm_gym.runtime.formatting import format_count
from cbm_solvers import figures
from cbm_solvers.analysis.study import Study
from cbm_solvers.figures.saving import figure_bytes
from cbm_solvers.scoring.results import format_gap

_PIXELS_PER_INCH = 104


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
