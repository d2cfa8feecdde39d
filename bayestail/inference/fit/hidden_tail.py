"""What lies above the largest loss so far, in every draw."""

import numpy as np
import xarray as xr

from bayestail._arguments import Floats
from bayestail.inference.fit.idata import index_coords
from bayestail.inference.record import SAMPLE_DIMS
from bayestail.tails.spliced import SplicedLaw


def hidden_tail(law: SplicedLaw, record: float, horizons: list[int]) -> xr.Dataset:
    """Compute the hidden share of the mean, the chance of a new record, and its size."""
    tail, mean = law.tail, law.mean()
    beyond, next_mean = law.sf(record), record + tail.mean_excess(record)
    with np.errstate(invalid="ignore", divide="ignore"):
        share: Floats = np.where(np.isinf(mean), 1.0, beyond * next_mean / mean)
        chance = -np.expm1(np.log1p(-beyond[..., None]) * horizons)
    variables = {
        "hidden_share": (SAMPLE_DIMS, share),
        "record_probability": ((*SAMPLE_DIMS, "horizon"), chance),
        "next_record_median": (SAMPLE_DIMS, np.maximum(tail.isf(tail.sf(record) / 2), record)),
        "next_record_mean": (SAMPLE_DIMS, next_mean),
    }
    coords = index_coords(dict(zip(SAMPLE_DIMS, tail.shape, strict=True)))
    return xr.Dataset(variables, coords, {"record": record}).assign_coords(horizon=horizons)
