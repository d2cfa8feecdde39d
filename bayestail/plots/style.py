"""What all figures share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from bayestail._arguments import Floats

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
SERIES = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
BLUE, ORANGE, GREEN, RED, _, SKY = SERIES
INK, GREY = "#222222", "#777777"


def new_figure(width: float, height: float) -> Figure:
    """Make a figure that a notebook shows and `pyplot.show` finds."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


@contextmanager
def own_figure(width: float, height: float, **settings: Any) -> Iterator[Figure]:
    """Make a figure for a file of ours, which the user's matplotlib style does not reach."""
    with matplotlib.style.context(["default", settings]):
        yield Figure(figsize=(width, height), layout="constrained")


def prepared(ax: Axes | None, title: str = "", x: str = "", y: str = "") -> Axes:
    """Style and label the axes, making them if there are none."""
    ax = ax or new_figure(7, 4.4).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6e6e6", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.set_title(literal(title), loc="left", fontsize=11)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    return ax


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as a formula."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, **options: Any) -> None:
    """Add a quiet legend."""
    ax.legend(**{"fontsize": 8.5, "edgecolor": "none", "framealpha": 0.75} | options)


def shared_legend(figure: Figure) -> None:
    """Put the legend of the first panel under the whole figure."""
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False, fontsize=8.5)


def short_amount(value: float, _position: Any = None) -> str:
    """Write a tick such as 2.5M."""
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:g}"
    group = max(int(math.log10(abs(value)) + 1e-9) // 3, 0)
    return f"{value / 1000**group:.4g}{('', 'k', 'M', 'bn', 'tn')[group]}"


def amount_ticks(axis: Axis) -> None:
    """Label an axis of amounts, after everything is drawn."""
    axis.set_major_formatter(FuncFormatter(short_amount))
    if axis.get_scale() == "log":
        low, high = sorted(axis.get_view_interval())
        if high / low < 300:
            few = (1, 2, 5) if high / low > 6 else (1, 1.5, 2, 3, 5, 7)
            axis.set_major_locator(LogLocator(subs=few if high / low > 2.5 else "all"))
        axis.set_minor_locator(NullLocator())


def draw_band(ax: Axes, x: Any, band: Floats, colour: str, label: str | None, **line: Any) -> None:
    """Draw a median with its band. An infinite upper end runs off the top."""
    finite = np.where(np.isfinite(band), band, np.nan)
    ax.plot(x, finite[0], color=colour, label=label, **line)
    shade: dict[str, Any] = {"color": colour, "alpha": 0.18, "linewidth": 0}
    ax.fill_between(x, finite[1], finite[2], **shade)
    if (endless := np.isposinf(band[2]) & np.isfinite(band[1])).any():
        corners = [*zip(np.asarray(x)[endless], band[1][endless], strict=True)]
        corners += [(corner[0], 1e30 * band[1][endless].max()) for corner in corners[::-1]]
        ax.add_collection(PolyCollection([corners], **shade), autolim=False)
