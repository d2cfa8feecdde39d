"""What each judgement did: the data alone, the expert, and the two combined."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayestail._display import Amount, Entry, Table
from bayestail._errors import InputError
from bayestail.inference.bands import CredibleInterval
from bayestail.inference.priors.judgement import format_period, period_of, spread_of, unit_of
from bayestail.inference.record import FitRecord

VOICES = {"data": "The data alone", "expert": "The expert", "combined": "Combined"}


def band_columns(voice: str, interval: CredibleInterval) -> list[str]:
    """Name the median and the two ends for one of the `VOICES`."""
    return [voice, *(f"{voice}_{end}" for end in interval.columns[1:])]


def judgement_frame(fits: Mapping[str, FitRecord], interval: CredibleInterval) -> pd.DataFrame:
    """Give a row for each judgement, with bands of "once in so many" years or losses."""
    rows, reach = [], ndtri((1 + interval.prob) / 2) * np.array([0, -1, 1])
    for cell, fit in fits.items():
        for index, each in enumerate(fit.problem.judgements):
            assert fit.judged
            logs = {
                "data": interval.band(-fit.judged.by_data[..., index]),
                "expert": np.log(period_of(each)) + reach * spread_of(each),
                "combined": interval.band(-fit.judged.combined[..., index]),
            }
            row = {"cell": cell, "amount": each.amount, "once_in": unit_of(each)}
            with np.errstate(over="ignore"):
                for voice, band in logs.items():
                    row |= dict(zip(band_columns(voice, interval), np.exp(band), strict=True))
            row["expert"] = period_of(each)
            rows.append(row | {"factor": each.factor, "source": each.source})
    if not rows:
        raise InputError("This result has no judgements. Give some with judgements=[…].")
    return pd.DataFrame(rows).rename_axis("judgement")


def judgement_tables(fits: Mapping[str, FitRecord], interval: CredibleInterval) -> list[Table]:
    """Give the table for readers, if there are judgements."""
    if not any(fit.judged for fit in fits.values()):
        return []
    frame = judgement_frame(fits, interval)

    def band(row: pd.Series, voice: str) -> str:
        figures = map(format_period, row[band_columns(voice, interval)])
        return "no losses" if np.isnan(row[voice]) else "{} ({} to {})".format(*figures)

    rows: list[list[Entry]] = [
        [
            row.cell,
            Amount(row.amount),
            *(band(row, voice) for voice in VOICES),
            " ".join(row.source.split()),
        ]
        for _, row in frame.iterrows()
    ]
    columns, first = ["Cell", "A loss above", *VOICES.values(), "Source"], int(len(fits) == 1)
    title = f"Judgements: once in how many {frame['once_in'].iloc[0]}, with the {interval}"
    note = "The data alone are the losses and the priors, with none of the judgements."
    return [Table(title, columns[first:], [row[first:] for row in rows], note)]
