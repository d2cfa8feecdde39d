"""Figures of the diagnostics. Each takes the result of the function of the same name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayestail._formatting import format_level
from bayestail.diagnostics.record import DiagnosisRecord
from bayestail.diagnostics.record_values import record_count_law
from bayestail.diagnostics.samples import spread_out
from bayestail.plots import style

PANEL_SIZE = (11, 9.2)
_SO_FAR = "Losses so far"


def _finish(ax: Axes, x: str = "linear", y: str = "linear") -> Axes:
    ax.set(xscale=x, yscale=y)
    style.amount_ticks(ax.xaxis)
    style.amount_ticks(ax.yaxis)
    if ax.get_legend_handles_labels()[0]:
        style.legend(ax, loc="best", fontsize=8)
    return ax


def plot_running_mean(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the running mean over its reshuffled versions."""
    ax = style.prepared(ax, "Running mean", _SO_FAR, "Mean")
    for number, (_, shuffled) in enumerate(table.drop(columns="observed").items()):
        ax.plot(shuffled, color="#b0b0b0", linewidth=0.8, label=None if number else "Reshuffled")
    ax.plot(table["observed"], color=style.BLUE, label="As observed")
    # The first few means are single losses, and would set the scale.
    settled = table[table.index >= table.index[-1] / 20]
    ax.set_ylim(0, 1.1 * settled.max(axis=None) or 1)
    return _finish(ax)


def plot_mean_excess(
    tables: pd.DataFrame | Mapping[int, pd.DataFrame], ax: Axes | None = None
) -> Axes:
    """Plot one mean excess curve, or standardised ones in a dictionary by size of aggregation."""
    if isinstance(tables, pd.DataFrame):
        ax = style.prepared(ax, "Mean excess", "Threshold", "Mean excess")
        for few, colour, label in (
            (False, style.BLUE, None),
            (True, "#b0b0b0", "Under 10 losses above"),
        ):
            points = tables["mean_excess"][(tables["count"] < 10) == few]
            ax.plot(points, "o", color=colour, markersize=2.5, label=label)
        return _finish(ax)
    ax = style.prepared(
        ax, "Mean excess of random sums", "Threshold / largest", "Mean excess / largest"
    )
    for (size, table), colour in zip(tables.items(), style.SERIES, strict=False):
        label = f"Sums of {size}" if size > 1 else "Single losses"
        ax.plot(table["mean_excess"], ".-", color=colour, markersize=3, linewidth=0.7, label=label)
    return _finish(ax)


def plot_max_to_sum(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the maximum-to-sum ratio of each order."""
    ax = style.prepared(ax, "Maximum-to-sum ratio", _SO_FAR, "Largest / sum, of Xᵖ")
    for (order, ratios), colour in zip(table.items(), style.SERIES, strict=False):
        ax.plot(ratios, color=colour, linewidth=1.1, label=f"p = {order}")
    ax.set_ylim(0, 1.02)
    return _finish(ax)


def _plot_estimates(ax: Axes, table: pd.DataFrame, name: str, references: dict[str, float]) -> Axes:
    band = table[[name, "lower", "upper"]].to_numpy().T
    label = f"With {format_level(table.attrs['ci_prob'])} confidence band"
    style.draw_band(ax, table.index, band, style.BLUE, label)
    for (label, value), dashes in zip(references.items(), ("--", ":"), strict=True):
        ax.axhline(value, color=style.GREY, linestyle=dashes, linewidth=1, label=label)
    return _finish(ax, x="log")


def plot_hill_curve(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot Hill's estimate of ξ against the number of losses used."""
    ax = style.prepared(ax, "Hill plot", "Largest losses used", "ξ")
    shown = table[table.index >= min(5, table.index[-1])]
    of_tail = shown["xi"][shown.index <= max(shown.index[0], shown.index[-1] / 3)]
    ax.set_ylim(0, max(1.15, 1.8 * of_tail.max()))
    return _plot_estimates(ax, shown, "xi", {"Infinite mean": 1, "Infinite variance": 0.5})


def plot_obesity_curve(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the obesity index of the upper tail against its size."""
    ax = style.prepared(ax, "Obesity index", "Largest losses used", "Index")
    references = {"Pareto, ξ = 1": np.pi**2 - 9, "Exponential": 0.75}
    return _plot_estimates(ax, table, "obesity_index", references)


def plot_survival(shares: pd.Series, ax: Axes | None = None) -> Axes:
    """Plot the survival function on log-log axes, where a power law is a straight line."""
    ax = style.prepared(ax, "Survival, log-log", "Loss", "Share that reach it")
    ax.plot(shares, "o", color=style.BLUE, markersize=2.5)
    return _finish(ax, "log", "log")


def plot_records(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the ratio of each record to the one before."""
    ax = style.prepared(ax, "Ratios at the top", _SO_FAR, "Ratio")
    shown = table["ratio"].iloc[spread_out(len(table))].fillna({table.index[0]: 1.0})
    ax.plot(shown, "o", color=style.RED, markersize=4, label="Record / previous record")
    return _finish(ax, "log", "log")


def plot_top_two_ratio(ratios: pd.Series, ax: Axes | None = None) -> Axes:
    """Plot the ratio of the two largest losses so far."""
    ax = style.prepared(ax, "Ratios at the top", _SO_FAR, "Ratio")
    label = "Largest / second largest"
    ax.plot(ratios, drawstyle="steps-post", color=style.BLUE, linewidth=1.1, label=label)
    return _finish(ax, "log", "log")


def plot_record_test(test: pd.Series, ax: Axes | None = None) -> Axes:
    """Plot the number of records against its law under independence."""
    ax = style.prepared(ax, "Number of records", "Records", "Probability")
    law = record_count_law(int(test["n"]))
    law = law[law > 1e-4]
    ax.bar(law.index, law, color=style.SKY, label="Without a trend")
    seen = min(test["records"], 2 * law.index[-1])
    label = f"Seen: {test['records']:,.0f} (p = {test['p_value']:.2g})"
    ax.axvline(seen, color=style.INK, label=label)
    ax.set_ylim(0, 1.35 * law.max())
    return _finish(ax)


def plot_panel(diagnosis: DiagnosisRecord, figure: Figure | None = None) -> Figure:
    """Draw every diagnostic of a sample."""
    figure, tables = figure or style.new_figure(*PANEL_SIZE), diagnosis.tables
    plots: dict[str, Any] = {
        "survival": plot_survival,
        "hill_curve": plot_hill_curve,
        "obesity_curve": plot_obesity_curve,
        "running_mean": plot_running_mean,
        "mean_excess": plot_mean_excess,
        "aggregated_mean_excess": plot_mean_excess,
        "max_to_sum": plot_max_to_sum,
        "top_two_ratio": plot_top_two_ratio,
        "record_test": plot_record_test,
    }
    axes = dict(zip(plots, figure.subplots(3, 3).flat, strict=True))
    for name, plot in plots.items():
        plot(tables[name], axes[name])
    plot_records(tables["records"], axes["top_two_ratio"])
    return figure


def plot_law(law: Any, ax: Axes | None = None) -> Axes:
    """Plot the density of a `HiddenMomentLaw` or a `RecordLaw`, with its median and mean."""
    what = f"Hidden moment of order {law.order:g}" if hasattr(law, "order") else "Record"
    ax = style.prepared(ax, f"{what}, {law.n:,} draws", what, "Density")
    low, median, high = law.ppf([0.002, 0.5, 0.97])
    if np.isinf(median):
        ax.text(0.5, 0.5, "This moment is infinite.", ha="center", transform=ax.transAxes)
        return ax
    points = np.linspace(low, high, 80)
    ax.plot(points, law.pdf(points), color=style.BLUE)
    for label, value, dashes in (("Median", median, ":"), ("Mean", law.mean(), "--")):
        if value <= 2 * high:
            ax.axvline(value, color=style.GREY, linestyle=dashes, label=label)
    ax.set_ylim(0, None)
    return _finish(ax)


def plot_hidden_moments(
    values: pd.Series | pd.DataFrame, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot against n a Series from `expected_hidden_moment`, or a `hidden_moment_path`."""
    ax = style.prepared(ax, "Moment hidden above the record", "Draws so far", "Hidden moment")
    is_path = isinstance(values, pd.DataFrame)
    points, marker = (values["hidden_moment"], "o") if is_path else (values, "-")
    ax.plot(points, marker, markersize=4, label=label and style.literal(label))
    return _finish(ax, "log", "log")
