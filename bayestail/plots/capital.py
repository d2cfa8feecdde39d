"""Figures of a capital result."""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayestail._formatting import format_level
from bayestail.capital.aggregation.figures import PREFIXES
from bayestail.capital.backtest.record import BacktestRecord
from bayestail.capital.record import CapitalRecord
from bayestail.inference.bands import CredibleInterval
from bayestail.inference.fit.tables import measure_name
from bayestail.plots import style


def allocation_size(capital: CapitalRecord) -> tuple[float, float]:
    """Choose the width and height of the allocation figure."""
    return 7, 1.4 + 0.34 * len(capital.cells)


def plot_allocation(
    capital: CapitalRecord,
    level: float,
    measure: str,
    interval: CredibleInterval,
    ax: Axes | None = None,
) -> Axes:
    """Plot a bar for each cell."""
    table = capital.allocation(level, measure, interval)
    ax = ax or style.new_figure(*allocation_size(capital)).add_subplot()
    style.prepared(ax, f"Annual {measure_name(measure)} {format_level(level)} by cell")
    amounts = table["allocated"].to_numpy()
    order, places = np.argsort(amounts), np.arange(len(table))
    widths = np.where(np.isfinite(amounts), amounts, np.nan)[order]
    ax.barh(places, widths, 0.62, color=style.SKY, label="Allocated")
    if not capital.stated:
        draws = capital.posterior[f"{PREFIXES[measure]}_contribution"].sel(level=level)
        band = interval.band(draws.values)
        label = f"Contribution: {interval}"
        ax.hlines(places, *band[1:, order], color=style.INK, linewidth=1.2, label=label)
    names = [textwrap.fill(name, 34, max_lines=2, placeholder="…") for name in table.index[order]]
    ax.set_yticks(places, [style.literal(name) for name in names])
    ax.grid(axis="y", visible=False)
    style.amount_ticks(ax.xaxis)
    style.legend(ax, loc="upper left", bbox_to_anchor=(0, 0), borderaxespad=2, ncols=2)
    return ax


def frequency_size(capital: CapitalRecord) -> tuple[float, float]:
    """Choose the width and height of the frequency figure."""
    return 8, 0.5 + 1.9 * math.ceil(len(capital.cells) / 2)


def plot_frequency(
    capital: CapitalRecord, interval: CredibleInterval, figure: Figure | None = None
) -> Figure:
    """Plot the losses per year of each cell, and the fitted rate up to next year."""
    estimates = capital.estimates
    figure = figure or style.new_figure(*frequency_size(capital))
    columns = min(len(capital.cells), 2)
    for index, (name, yearly) in enumerate(estimates.plan.counts.items(), start=1):
        ax = figure.add_subplot(math.ceil(len(capital.cells) / columns), columns, index)
        style.prepared(ax, name[:45], y="Losses a year")
        edges, frequency = yearly.edges, estimates.frequencies[name]
        lengths = np.diff(edges)
        ax.bar(
            edges[:-1] + lengths / 2,
            yearly.counts / lengths,
            0.9 * lengths,
            color="#c8c8c8",
            label="Seen (part years scaled up)",
        )
        times = np.linspace(edges[0], edges[-1] + 1, 30)
        rates = np.dstack([frequency.between(t - 0.5, t + 0.5)[0] for t in times - edges[-1]])
        label = f"Mean rate, with its {interval}"
        style.draw_band(ax, times, interval.band(rates), style.BLUE, label)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    style.shared_legend(figure)
    return figure


def plot_backtest(backtest: BacktestRecord, figure: Figure | None = None) -> Figure:
    """Plot what was seen against the predicted range."""
    figure, table = figure or style.new_figure(8, 3.3), backtest.table
    for ax, name, title in zip(
        figure.subplots(1, 2),
        ("total", "largest"),
        ("Total of the year", "Largest loss"),
        strict=True,
    ):
        style.prepared(ax, title)
        low, median, high = (table[f"{name}_{part}"] for part in ("5%", "median", "95%"))
        ax.vlines(table.index, low, high, color=style.SKY, linewidth=7, label="Predicted 5% to 95%")
        ax.plot(median, "_", color=style.BLUE, markersize=10, label="Predicted median")
        ax.plot(table[name], "o", color=style.INK, markersize=4, label="Seen", clip_on=False)
        if table[[name, f"{name}_5%"]].min(axis=None) > 0:
            ax.set_yscale("log")
        ax.set_xlim(table.index[0] - 0.7, table.index[-1] + 0.7)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        style.amount_ticks(ax.yaxis)
    style.shared_legend(figure)
    return figure
