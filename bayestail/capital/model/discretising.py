"""Laying tabulated losses on a lattice, in a way that keeps their mean."""

import numpy as np

from bayestail._arguments import Floats
from bayestail.tails.compiling import compiled


@compiled
def _mean_survival(nodes: Floats, survival: Floats, per_step: float, means: Floats) -> None:
    """Average the survival function over each step.

    It is 1 up to the threshold, and then a parabola on each panel, with the integral
    x·(a + x·(b + x·c)).
    """
    means[:] = 0.0
    size, start, a, b, c = means.size, 0.0, 1.0, 0.0, 0.0
    for k in range(nodes.size):
        end = nodes[k] * per_step
        if k:
            a, middle, right = survival[2 * k - 2], survival[2 * k - 1], survival[2 * k]
            b, c = (4 * middle - 3 * a - right) / 2, (a - 2 * middle + right) * (2 / 3)
        width = end - start
        if width <= 0:
            continue
        first, last = int(start), int(min(end, size))
        if first == last:
            means[first] += width * (a + b + c)
        else:
            unit = 1 / width
            x = (first + 1 - start) * unit
            means[first] += width * x * (a + x * (b + x * c))
            whole, level = means[first + 1 : last], a + c * unit**2 / 4
            for j in range(whole.size):
                y = x + (j + 0.5) * unit
                whole[j] = level + y * (2 * b + 3 * c * y)
            if last == size:
                return
            x = (last - start) * unit
            means[last] += (end - last) * (a + b * (1 + x) + c * (1 + x + x * x))
        start = end


@compiled
def lay_on_lattice(
    nodes: Floats,
    survival: Floats,
    body: Floats,
    body_shares: Floats,
    tail_rate: Floats,
    body_rate: Floats,
    rows: np.ndarray,
    steps: Floats,
    rates: Floats,
) -> None:
    """Fill `rates` as `Cell.lay` says."""
    size, body_mean = rates.shape[1], (body * body_shares).sum()
    means = np.empty(size)
    for i, row in enumerate(rows):
        out, per_step = rates[i], 1 / steps[i]
        _mean_survival(nodes[row], survival[row], per_step, means)
        out[0] = -tail_rate[row] * means[0]
        later, own = means[1:], out[1:]
        for j in range(size - 1):
            own[j] = tail_rate[row] * (means[j] - later[j])
        # Within one step, only the mean of the smaller losses matters.
        is_tiny = body.size > 0 and body[-1] * per_step <= 1
        for k in range(1 if is_tiny else body.size):
            position = min((body_mean if is_tiny else body[k]) * per_step, size)
            rate = body_rate[row] * (1.0 if is_tiny else body_shares[k])
            j = int(position)
            out[0] -= rate * min(position, 1.0)
            if 0 < j < size:
                out[j] += rate * (j + 1 - position)
            if j + 1 < size:
                out[j + 1] += rate * (position - j)
