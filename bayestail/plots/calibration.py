"""The rank plot."""

import math

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from bayestail.inference.calibration.record import RANKS, CalibrationRecord
from bayestail.inference.fit.tables import measure_name
from bayestail.plots import style


def plot_ranks(result: CalibrationRecord) -> Figure:
    """Plot the ranks, with the replications under H's floor stacked on top."""
    names, aside = list(result.ranks), result.below_floor
    rows = math.ceil(len(names) / 3)
    figure = style.new_figure(9, 0.5 + 2.1 * rows)
    edges = np.linspace(0, RANKS, result.bins + 1)
    chance = stats.binom.interval(0.99, (~aside).sum(), 1 / result.bins)
    for index, name in enumerate(names, start=1):
        ax = figure.add_subplot(rows, 3, index)
        style.prepared(ax, measure_name(name), "Rank of the truth")
        ax.axhspan(*chance, color=style.GREY, alpha=0.2, linewidth=0, label="99% range of each bar")
        counts = result.histogram(name, ~aside)
        ax.stairs(counts, edges, fill=True, color=style.BLUE, alpha=0.65, label="Replications")
        if aside.any():
            top = counts + result.histogram(name, aside)
            label = "True H under the floor"
            ax.stairs(top, edges, baseline=counts, fill=True, color=style.ORANGE, label=label)
        ax.set_ylim(0, 1.08 * ax.dataLim.y1)
    style.shared_legend(figure)
    return figure
