"""A capital result in words and tables."""

import math
from typing import TYPE_CHECKING

import numpy as np

from bayestail._checks import Floats
from bayestail._display import Amount, Entry, Fixed, Overview, Share, Table
from bayestail._formatting import format_amount, format_level
from bayestail.capital.aggregation import DEFAULT_TOLERANCE
from bayestail.inference.fit_tables import MEASURE_NAMES
from bayestail.inference.intervals import Interval

if TYPE_CHECKING:
    from bayestail.capital.result import Capital

PREFIXES = {"value_at_risk": "var", "expected_shortfall": "es"}
_UNITS = ((1e12, "trillions"), (1e9, "billions"), (1e6, "millions"), (1e3, "thousands"))


def rounded_to_add_up(parts: Floats, decimals: int) -> list[Fixed]:
    """Round parts and their total, last, so that the printed parts sum to the printed total."""
    if not np.isfinite(parts).all():
        return [Fixed(value, decimals) for value in (*parts, parts.sum())]
    scaled = parts * 10**decimals
    steps = np.floor(scaled)
    # The largest remainders are the ones rounded up.
    steps[np.argsort(steps - scaled, kind="stable")[: round(scaled.sum()) - int(steps.sum())]] += 1
    return [Fixed(value / 10**decimals, decimals) for value in (*steps, steps.sum())]


def common_unit(total: float) -> tuple[float, str, int]:
    """Choose a unit, its name and the decimals that show a total with four digits."""
    if not 0 < total < math.inf:
        return 1.0, "", 0
    unit, name = next((pair for pair in _UNITS if total >= pair[0]), (1.0, ""))
    return unit, name, max(0, 3 - math.floor(math.log10(total / unit)))


def _band(capital: "Capital", interval: Interval, draws: Floats) -> list[float]:
    return interval.band(draws).tolist()[: 3 if capital._has_bands else 1]


def _headings(capital: "Capital", interval: Interval) -> list[str]:
    return interval.headings if capital._has_bands else ["Value"]


def _titled(capital: "Capital", interval: Interval, title: str) -> str:
    return f"{title}, with the {interval}" if capital._has_bands else title


def totals_table(capital: "Capital", interval: Interval) -> Table:
    """Tabulate the figures of the annual total."""
    posterior, predictive = capital._posterior, capital._predictive
    mean = float(posterior["expected_loss"].mean())
    lines = [
        ("Expected annual loss", posterior["expected_loss"], mean),
        ("Median annual loss", posterior["median_loss"], None),
    ]
    for level in capital.levels:
        at, averaged = posterior.sel(level=level), predictive.sel(level=level)
        quantile, shortfall = (
            float(averaged["value_at_risk"]),
            float(averaged["expected_shortfall"]),
        )
        lines += [
            (f"Annual VaR {format_level(level)}", at["value_at_risk"], quantile),
            (f"Annual ES {format_level(level)}", at["expected_shortfall"], shortfall),
            (f"Unexpected loss {format_level(level)}", at["unexpected_loss"], quantile - mean),
        ]
    columns = ["", *_headings(capital, interval)] + (["Predictive"] if capital._has_bands else [])
    rows: list[list[Entry]] = [
        [
            label,
            *map(Amount, _band(capital, interval, draws.values)),
            "" if beside is None else Amount(beside),
        ]
        for label, draws, beside in lines
    ]
    note = "Unexpected loss is VaR less the expected annual loss."
    note += (
        " Predictive figures fold in the uncertainty of the parameters."
        if capital._has_bands
        else ""
    )
    return Table(
        _titled(capital, interval, "Total loss of a year"),
        columns,
        [row[: len(columns)] for row in rows],
        note,
    )


def allocation_table(capital: "Capital", interval: Interval, measure: str, level: float) -> Table:
    """Tabulate each cell's part of one figure, largest first. The columns add up as printed."""
    frame = capital.allocation(level, measure, interval.prob, interval.kind).sort_values(
        "allocated", ascending=False
    )
    unit, unit_name, decimals = common_unit(frame["allocated"].sum(skipna=False))

    def summed(column: str, scale: float, places: int) -> list[Entry]:
        return list(rounded_to_add_up(frame[column].to_numpy() / scale, places))

    columns: dict[str, list[Entry]] = {
        "Cell": [*frame.index, "Total"],
        "Allocated": summed("allocated", unit, decimals),
        "Share, %": summed("share", 0.01, 1),
    }
    note = ""
    if capital._has_bands:
        for heading, end in zip(("Share from", "Share to"), interval.columns[1:], strict=True):
            columns[heading] = [*(Fixed(100 * share, 1) for share in frame[f"share_{end}"]), ""]
        columns["Predictive"] = summed("predictive", unit, decimals)
        note = (
            f"Allocated is the median total times the cell's mean share; the {interval} is that "
            "of the share. "
        )
    columns["Stand-alone"] = summed("standalone", unit, decimals)
    note += (
        f"Stand-alone is the cell's {'median ' if capital._has_bands else ''}figure if it were on "
        "its own."
    )
    title = (
        f"Allocation of annual {MEASURE_NAMES[measure]} "
        f"{format_level(level)}{f', in {unit_name}' if unit_name else ''}"
    )
    return Table(
        title, list(columns), list(zip(*columns.values(), strict=True)), note, ends_in_total=True
    )


def diversification_table(capital: "Capital", interval: Interval) -> Table:
    """Tabulate what is saved by holding the cells together."""
    rows: list[list[Entry]] = []
    for level in capital.levels:
        for measure, prefix in PREFIXES.items():
            draws = capital._posterior[f"{prefix}_diversification_benefit"].sel(level=level).values
            negative = (
                draws < -DEFAULT_TOLERANCE * capital._posterior[measure].sel(level=level).values
            )
            label = f"Annual {MEASURE_NAMES[measure]} {format_level(level)}"
            rows.append(
                [label, *map(Amount, _band(capital, interval, draws)), Share(negative.mean())]
            )
    columns = ["", *_headings(capital, interval)] + (
        ["Chance that it is negative"] if capital._has_bands else []
    )
    note = (
        "The sum of the stand-alone figures less the total, draw by draw, for "
        f"{capital._dependence}. For VaR it can be negative when ξ > 1: together, the cells then "
        "need more capital than apart."
    )
    return Table(
        _titled(capital, interval, "Diversification benefit"),
        columns,
        [row[: len(columns)] for row in rows],
        note,
    )


def cross_check_table(capital: "Capital") -> Table:
    """Set VaR beside the single-loss approximation and the numerical errors."""
    medians = capital._posterior.median(("chain", "draw"))
    names = {
        "value_at_risk": "Annual VaR",
        "single_loss_approximation": "Single-loss approximation",
        "var_simulation_error": "Simulation error of VaR",
        "es_simulation_error": "Simulation error of ES",
    }
    present = [name for name in names if name in medians]
    rows: list[list[Entry]] = [
        [format_level(level), *(Amount(medians[name].sel(level=level)) for name in present)]
        for level in capital.levels
    ]
    note = (
        "The single-loss approximation takes the worst year to be one large loss among independent "
        "cells. It is a cross-check only, and falls short when smaller losses matter. The grids' "
        f"estimated error is at most {100 * capital.idata.attrs['grid_error']:.2f}%."
    )
    return Table(
        "Cross-check of the median figures" if capital._has_bands else "Cross-check",
        ["Level", *map(names.__getitem__, present)],
        rows,
        note,
    )


def cells_table(capital: "Capital", interval: Interval) -> Table:
    """Tabulate each cell's severity and frequency."""
    rows: list[list[Entry]]
    if stated := capital._stated:
        laws = stated.laws()
        rows = [
            [
                name,
                Amount(stated.parameters[name]["rate"]),
                Amount(law.threshold),
                Fixed(law.xi),
                Amount(law.sigma),
                Amount(law.upper_bound),
            ]
            for name, law in laws.items()
        ]
        return Table(
            "Cells, as stated", ["Cell", "Exceedances a year", "Threshold", "ξ", "σ", "H"], rows
        )
    plan, estimates = capital._fitted()
    rows = []
    for name, fit in estimates.fits.items():
        xi, rate = interval.band(fit.law.xi), interval.band(estimates.frequencies[name].rate)
        rows.append(
            [
                name,
                Fixed(fit.n_losses, 0),
                Amount(fit.threshold),
                Fixed(fit.n_exceedances, 0),
                f"{xi[0]:z.2f} ({xi[1]:z.2f} to {xi[2]:z.2f})",
                "{} ({} to {})".format(*map(format_amount, rate)),
                str(plan.counts[name]),
            ]
        )
    columns = ["Cell", "Losses", "Threshold", "Above it", "Shape ξ", "Losses next year", "Counts"]
    note = "ξ is partially pooled across the cells." if plan.is_pooled else ""
    return Table(f"Cells: medians, with the {interval}", columns, rows, note)


def capital_overview(capital: "Capital", interval: Interval) -> Overview:
    """Put together what a capital result prints."""
    level = max(capital.levels)
    tables = [totals_table(capital, interval)]
    if len(capital.cells) > 1:
        tables += [allocation_table(capital, interval, measure, level) for measure in PREFIXES]
    source = (
        "stated parameters" if capital._stated else f"the losses of {capital._fitted()[0].period}"
    )
    title = f"Annual capital from {source}, for {capital._dependence}"
    return Overview(title, [*tables, cells_table(capital, interval)], capital.warnings)
