"""The means of losses too rare to simulate. So remote a loss is taken to come alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayestail._arguments import Floats
from bayestail.capital.cover.cell_years import CellYears
from bayestail.capital.cover.layer import Layer, top_of
from bayestail.capital.model.cell import Cell


@dataclass(frozen=True)
class Remote:
    """`totals` is (least/net/gross, draw, cell); each layer's means are (draw, cell)."""

    totals: Floats
    paid: dict[Layer, Floats]
    unpaid: dict[Layer, Floats]


def remote_means(
    cells: Sequence[CellYears], least: Sequence[Cell], layers: Sequence[Layer]
) -> Remote:
    """Work them out. The `least` cells retain what they would without annual terms."""
    shape = least[0].rate.size, len(cells)
    totals = np.zeros((3, *shape))
    paid, unpaid = ({layer: np.zeros(shape) for layer in layers} for _ in range(2))
    for place, (cell, kept) in enumerate(zip(cells, least, strict=True)):
        totals[2, :, place] = cell.mean_beyond(0.0, np.inf)
        for start, end, share in kept.retained.segments:
            if share:
                totals[:2, :, place] += share * cell.mean_beyond(start, end)
        for layer in cell.layers:
            widths = [0, layer.annual_retention, layer.annual_limit, np.inf]
            edges = np.minimum(layer.retention + np.cumsum(widths), top_of(layer))
            below, within, above = map(cell.mean_beyond, edges[:-1], edges[1:])
            paid[layer][:, place] = layer.share * within
            unpaid[layer][:, place] = layer.share * (below + above)
            totals[1, :, place] += unpaid[layer][:, place]
    return Remote(totals, paid, unpaid)
