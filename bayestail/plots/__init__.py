"""Figures of the results of `bayestail.diagnostics`. Other results have `plot_*` methods."""

from bayestail.plots.diagnostics import (
    plot_hidden_moments,
    plot_hill_curve,
    plot_law,
    plot_max_to_sum,
    plot_mean_excess,
    plot_obesity_curve,
    plot_record_test,
    plot_records,
    plot_running_mean,
    plot_survival,
    plot_top_two_ratio,
)

__all__ = [
    "plot_hidden_moments",
    "plot_hill_curve",
    "plot_law",
    "plot_max_to_sum",
    "plot_mean_excess",
    "plot_obesity_curve",
    "plot_record_test",
    "plot_records",
    "plot_running_mean",
    "plot_survival",
    "plot_top_two_ratio",
]
