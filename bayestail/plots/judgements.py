"""The figure of what each judgement did."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from bayestail._formatting import format_amount
from bayestail.inference.bands import CredibleInterval
from bayestail.inference.fit.judgement_tables import VOICES, band_columns, judgement_frame
from bayestail.inference.record import FitRecord
from bayestail.plots import style


def judgements_size(fits: Mapping[str, FitRecord]) -> tuple[float, float]:
    """Choose the width and height."""
    return 8, 1.5 + 0.55 * sum(len(fit.problem.judgements) for fit in fits.values())


def plot_judgements(
    fits: Mapping[str, FitRecord], interval: CredibleInterval, ax: Axes | None = None
) -> Axes:
    """Plot three bands for each judgement."""
    table = judgement_frame(fits, interval)
    ax = ax or style.new_figure(*judgements_size(fits)).add_subplot()
    style.prepared(
        ax, f"How often, with the {interval}", f"Once in this many {table['once_in'][0]}"
    )
    bands = {voice: table[band_columns(voice, interval)].to_numpy().T for voice in VOICES}
    # The data alone may put an amount out of reach.
    ceiling = 1000 * max(bands["expert"].max(), bands["combined"].max())
    places = -np.arange(len(table))
    for voice, shift, colour in zip(
        VOICES, (0.22, 0, -0.22), (style.GREY, style.ORANGE, style.BLUE), strict=True
    ):
        if not np.isnan(band := np.minimum(bands[voice], ceiling)).all():
            ax.hlines(places + shift, band[1], band[2], colour, linewidth=2)
            ax.plot(band[0], places + shift, "o", color=colour, markersize=5, label=VOICES[voice])
            is_cut = band[2] == ceiling
            ax.plot(band[2, is_cut], places[is_cut] + shift, ">", color=colour)
    names = [f"{cell[:30]}\n" * (len(fits) > 1) for cell in table["cell"]]
    labels = [
        f"{name}above {format_amount(x)}" for name, x in zip(names, table["amount"], strict=True)
    ]
    ax.set_yticks(places, list(map(style.literal, labels)), fontsize=9)
    ax.set(xscale="log", ylim=(0.4 - len(table), 0.6))
    ax.grid(axis="y", visible=False)
    style.amount_ticks(ax.xaxis)
    style.legend(ax, loc="upper left", bbox_to_anchor=(0, 0), borderaxespad=4, ncols=3)
    return ax
