"""Figures, and the report of a sweep.

Each ``plot_`` function draws into ``ax``, or else into a new pyplot figure, and returns the axes.
"""

from torch_erp.viz.comparisons import plot_comparison, plot_scores
from torch_erp.viz.curves import plot_learning_curve, plot_repetitions
from torch_erp.viz.grids import plot_grid
from torch_erp.viz.maps import plot_hits, plot_r2
from torch_erp.viz.patterns import plot_patterns
from torch_erp.viz.report import write_report
from torch_erp.viz.roc import plot_roc
from torch_erp.viz.waves import plot_averages, plot_difference, plot_sliding_boxes

__all__ = [
    "plot_averages",
    "plot_comparison",
    "plot_difference",
    "plot_grid",
    "plot_hits",
    "plot_learning_curve",
    "plot_patterns",
    "plot_r2",
    "plot_repetitions",
    "plot_roc",
    "plot_scores",
    "plot_sliding_boxes",
    "write_report",
]
