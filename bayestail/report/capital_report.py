"""The report on a capital result."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayestail._display import Entry, Fixed, Table
from bayestail._formatting import counted, format_amount, format_level, format_share
from bayestail.capital import capital_tables as tables
from bayestail.capital.result import Capital
from bayestail.inference import fit_tables
from bayestail.inference.intervals import Interval
from bayestail.plots import capital as capital_plots
from bayestail.report import shared_sections as shared
from bayestail.report.document import (
    Block,
    Document,
    Extras,
    KeyFigure,
    Picture,
    Section,
    Subheading,
    Summary,
)
from bayestail.sensitivity.result import Sensitivity

_MOST_DRIVERS = 5


def _bounds(capital: Capital) -> dict[str, str]:
    """Describe each cell's bound."""
    if capital._stated:
        laws = capital._stated.laws().items()
        return {
            name: f"H = {format_amount(float(law.upper_bound))}"
            if np.isfinite(law.upper_bound)
            else "no upper bound"
            for name, law in laws
        }
    return {name: fit_tables.describe_bound(fit) for name, fit in capital.fits.items()}


def _by_cell(texts: dict[str, str]) -> str:
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    return "; ".join(f"{name}: {text}" for name, text in texts.items())


def _key_figures(capital: Capital, interval: Interval, level: float) -> Iterator[KeyFigure]:
    at, predictive = capital._posterior.sel(level=level), capital.predictive().loc[level]
    labels = {
        "value_at_risk": f"Capital: annual VaR {format_level(level)}",
        "expected_shortfall": f"Annual ES {format_level(level)}",
        "expected_loss": "Expected annual loss",
    }
    for name, label in labels.items():
        band = interval.band(at[name].values)
        details = [shared.band_text(interval, band)] if capital._has_bands else []
        if name == "expected_loss":
            details.append(f"A typical year: {format_amount(float(at['median_loss'].median()))}")
        elif capital._has_bands:
            details.append(f"Predictive: {format_amount(predictive[name])}")
        yield KeyFigure(label, format_amount(band[0]), details)


def _summary(capital: Capital, extras: Extras, interval: Interval, distrust: list[str]) -> Summary:
    level, cells = max(capital.levels), counted(len(capital.cells), "cell")
    scope = f"From stated parameters for {cells}"
    if not capital._stated:
        scope = (
            f"From {sum(fit.n_losses for fit in capital.fits.values()):,} losses in {cells}, "
            f"{capital._fitted()[0].period}"
        )
    if len(capital.cells) > 1:
        scope += f", assuming {capital._dependence}"
    scope += f". Amounts are in {extras.units}." if extras.units else "."
    ranked = capital.allocation(level, "value_at_risk", interval.prob, interval.kind).dropna(
        subset="share"
    )
    ranked = ranked.sort_values("share", ascending=False)
    names, parts = list(ranked.index), ranked["share"].to_numpy()
    # Rounded as in the table of allocation, so that the two agree.
    printed = [float(part) / 100 for part in tables.rounded_to_add_up(100 * parts, 1)[:-1]]
    if len(names) > _MOST_DRIVERS + 1:
        names[_MOST_DRIVERS:] = [f"{len(names) - _MOST_DRIVERS} other cells"]
        printed[_MOST_DRIVERS:] = [sum(printed[_MOST_DRIVERS:])]
    drivers = []
    if capital._has_bands and len(names) > 1:
        low, high = ranked.iloc[0, 2:4]
        drivers.append(
            f"The shares are uncertain: that of {names[0]} has the {format_level(interval.prob)} "
            f"interval {format_share(low)} to {format_share(high)}."
        )
    bounds = set(_bounds(capital).values())
    disclaimer = (
        "This is economic capital under the stated upper bound on a single loss "
        f"({bounds.pop() if len(bounds) == 1 else 'H by cell'}), not a regulatory formula. VaR "
        f"{format_level(level)} is the total that one year in {1 / (1 - level):,.0f} exceeds, and "
        "ES the mean of those years."
    )
    if capital._has_bands:
        disclaimer += (
            f" Each figure is a posterior median with its {interval}; the predictive figure folds "
            "that uncertainty into one number."
        )
    shares = [(name, f"{share:.1%}", share) for name, share in zip(names, printed, strict=True)]
    return Summary(
        scope,
        list(_key_figures(capital, interval, level)),
        "Which cells drive it",
        drivers,
        distrust,
        disclaimer,
        shares,
    )


def _allocation(capital: Capital, interval: Interval) -> Section:
    top = max(capital.levels)

    def draw(figure: Any) -> None:
        capital_plots.plot_allocation(capital, top, "value_at_risk", interval, figure.add_subplot())

    method = (
        "Capital is split by Euler's principle. A cell's part of VaR is its mean loss in the "
        "years whose total equals VaR, and its part of ES its mean loss in the years at or "
        "beyond VaR. The parts add up to the total in every draw."
    )
    levels = sorted(capital.levels, reverse=True)
    allocations = [
        tables.allocation_table(capital, interval, measure, level)
        for level in levels
        for measure in tables.PREFIXES
    ]
    allocations[1:] = [dataclasses.replace(table, note="") for table in allocations[1:]]
    picture = Picture(
        "Allocated capital by cell.", (10, capital_plots.allocation_size(capital)[1]), draw
    )
    return Section(
        "Allocation",
        [method, picture, *allocations, tables.diversification_table(capital, interval)],
    )


def _cells(capital: Capital, interval: Interval) -> Section:
    blocks: list[Block] = [tables.cells_table(capital, interval)]
    if capital.fits and capital._fitted()[0].period.first is not None:
        size = (10, capital_plots.frequency_size(capital)[1])
        blocks.append(
            Picture(
                "The yearly counts, and the rate projected to next year.",
                size,
                partial(capital_plots.plot_frequency, capital, interval),
            )
        )
    for name, fit in capital.fits.items():
        table = fit_tables.parameter_table(fit, interval)
        blocks += [
            Subheading(name),
            fit_tables.describe_data(fit),
            Table(f"{name}: {table.title.lower()}", table.columns, table.rows),
        ]
        if fit.n_exceedances > 1:
            blocks.append(shared.tail_picture(fit, interval))
    return Section("The cells", blocks)


def _assumptions(capital: Capital, extras: Extras) -> Section:
    family = capital._stated.family if capital._stated else next(iter(capital.fits.values())).family
    bounds = _by_cell(_bounds(capital))
    bounded = bounds != "no upper bound"
    rows: list[list[Entry]] = [
        ["Family", f"{family}: {shared.FAMILY_MEANINGS[bounded]}"],
        [
            "Upper bound",
            bounds + (". It bounds each loss, not the year's total." if bounded else ""),
        ],
        *(shared.bound_rationale(extras) if bounded else ()),
        [
            "Dependence",
            f"{capital._dependence}; within a cell, the sizes are independent of each other and "
            "of the count",
        ],
    ]
    if capital._stated:
        rows.append(
            ["Counts", "Poisson at the stated rates; losses below the thresholds are left out"]
        )
    else:
        plan = capital._fitted()[0]
        stated = {
            name: "the top 5%, widened to 30 losses" if c.threshold is None else c.threshold
            for name, c in plan.cells.items()
        }
        thresholds = {
            name: text if isinstance(text, str) else format_amount(text)
            for name, text in stated.items()
        }
        rows += [
            [
                "Threshold",
                f"{_by_cell(thresholds)}. Below it, a cell's losses are taken as they were seen.",
            ],
            [
                "Pooling",
                f"ξ is partially pooled, with a spread of {plan.xi_spread:.3g}"
                if plan.is_pooled
                else "none",
            ],
            ["Counts", _by_cell({name: str(counts) for name, counts in plan.counts.items()})],
            ["Period", f"{plan.period}; the figures are for the year after it"],
            ["Amounts", "as given, with no adjustment for inflation or exposure"],
        ]
    blocks: list[Block] = [Table("Assumptions", ["Item", "Choice"], rows)]
    if isinstance(capital._dependence.correlation, list):
        matrix: list[list[Entry]] = [
            [name, *map(Fixed, row)]
            for name, row in zip(capital.cells, capital._dependence.correlation, strict=True)
        ]
        blocks.append(Table("Correlation of the copula", ["", *capital.cells], matrix))
    return Section("Assumptions", blocks)


def _all_losses(capital: Capital) -> pd.DataFrame:
    cells = list(capital._fitted()[0].cells.values())
    table = pd.DataFrame({"loss": np.concatenate([cell.problem.losses for cell in cells])})
    if cells[0].days is None:  # the cells' order is no order in time
        return table.sort_values("loss")
    return table.assign(date=np.concatenate([np.asarray(cell.days, "M8[s]") for cell in cells]))


def capital_document(
    capital: Capital, extras: Extras, studies: list[Sensitivity], interval: Interval
) -> Document:
    """Put the report together."""
    sections = [
        Section(
            "Annual loss",
            [tables.totals_table(capital, interval), tables.cross_check_table(capital)],
        )
    ]
    if len(capital.cells) > 1:
        sections.append(_allocation(capital, interval))
    sections += [_cells(capital, interval), *shared.sensitivity_section(studies, interval)]
    distrust = [*shared.sensitivity_cautions(studies), *capital.warnings]
    if backtest := extras.backtest:
        picture = Picture(
            "What was seen against what the earlier years predicted.",
            (10, 3.3),
            partial(capital_plots.plot_backtest, backtest),
        )
        sections.append(
            Section(
                "Backtest", [backtest._reading(), picture, backtest._table(), *backtest.warnings]
            )
        )
        distrust += [
            warning for warning in backtest.warnings if warning.startswith("In the backtest")
        ]
    if capital.fits:
        diagnostics, trend = shared.diagnostics_section(
            _all_losses(capital), capital.fits, interval
        )
        sections += [
            diagnostics,
            _assumptions(capital, extras),
            shared.convergence_section(capital.fits),
        ]
        distrust += trend
    else:
        sections.append(_assumptions(capital, extras))
    sections.append(shared.reproduction_section(capital.idata, capital.fits, extras))
    return Document(
        extras.title or "Economic capital", _summary(capital, extras, interval, distrust), sections
    )
