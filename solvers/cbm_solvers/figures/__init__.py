"""Matplotlib figures of what `cbm_solvers.analysis` returns.

Each `plot_` function returns a `Figure` that pyplot does not manage, so none needs a screen.
"""

from cbm_solvers.figures.charts import plot_learning_curves, plot_sweep, plot_thresholds
from cbm_solvers.figures.graphs import plot_decisions, plot_positioning, plot_whereabouts
from cbm_solvers.figures.saving import save, save_episode

__all__ = [
    "plot_decisions",
    "plot_learning_curves",
    "plot_positioning",
    "plot_sweep",
    "plot_thresholds",
    "plot_whereabouts",
    "save",
    "save_episode",
]
