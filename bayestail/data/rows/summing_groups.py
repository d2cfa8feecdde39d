"""A group of rows, such as "All disasters", that repeats the others as their sum."""

import math
import re

import numpy as np

from bayestail._arguments import Floats, Mask
from bayestail._errors import InputError
from bayestail.data.blocks import totals_by
from bayestail.data.grid import Grid
from bayestail.data.options import as_written
from bayestail.data.rows.sums import last_place

_ALL = r"(?i)\W*(all|alle|overall|world|global|combined|total)\b"


def check_no_group_of_all(
    grid: Grid, loss: int, group: int | None, values: Floats, kept: Mask, protected: Mask
) -> None:
    """Ask about rows with one label whose amounts add up to those of all the others."""
    labelled = {place: labels for place, labels in grid.labels.items() if place != loss}
    if group is not None and group not in labelled:
        texts, codes = grid.columns[group].distinct(np.ones_like(kept))
        labelled[group] = texts.to_pylist(), codes
    amounts = values if kept.all() else np.where(kept, values, 0.0)
    for place, (texts, codes) in labelled.items():
        sums = totals_by(codes, len(texts), amounts)
        top = int(sums.argmax())
        rest, is_named = sums.sum() - sums[top], bool(re.match(_ALL, texts[top]))
        if np.count_nonzero(sums) < 3 or sums[top] <= 0:
            continue
        # Under a label such as World, the regions and the countries may each add up to it.
        gap = min(abs(rest / times - sums[top]) for times in ((1, 2, 3) if is_named else (1,)))
        if gap > (0.01 if is_named else 1e-3) * sums[top]:
            continue
        rows = (codes == top) & kept
        rounding = last_place(values[kept][:1000]) * math.sqrt(kept.sum()) + 1e-12 * rest
        # Each sum has several parts, and none of them is larger than the largest sum.
        parts = values[kept & ~rows]
        has_parts = 1 < rows.sum() <= parts.size / 2 and values[rows].max() > parts.max()
        is_sum = is_named or (gap <= rounding and has_parts)
        if is_sum and not (rows & protected).any():
            first = int(rows.argmax())
            raise InputError(
                f"The rows labelled as in {grid.cite(place, first)} add up to the same as all the "
                f"others. If they are totals, use {as_written('skip_labels', [texts[top]])}; if "
                f"they are losses, use {as_written('keep_rows', [int(grid.rows[first])])}."
            )
