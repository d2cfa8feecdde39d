"""The report on a capital result."""

import dataclasses
import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayestail._display import Entry, Fixed, Table, record_of
from bayestail._findings import messages
from bayestail._formatting import counted, format_amount, format_level, format_share
from bayestail.capital import tables
from bayestail.capital.aggregation.layout import PREFIXES
from bayestail.capital.cover.tables import layers_table, side_by_side
from bayestail.capital.record import CapitalRecord
from bayestail.data.recorded.wording import describe_recording
from bayestail.inference.bands import CredibleInterval
from bayestail.inference.fit import tables as fit_tables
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
from bayestail.sensitivity.record import SensitivityRecord

_MOST_DRIVERS = 5


def _bounds(capital: CapitalRecord) -> dict[str, str]:
    """Describe each cell's bound."""
    if capital.stated:
        laws = capital.stated.laws().items()
        bounds = {name: format_amount(float(law.upper_bound)) for name, law in laws}
        return {n: "no upper bound" if h == "infinite" else f"H = {h}" for n, h in bounds.items()}
    return {name: fit_tables.describe_bound(fit.problem) for name, fit in capital.fits.items()}


def _key_figures(
    capital: CapitalRecord, interval: CredibleInterval, level: float
) -> Iterator[KeyFigure]:
    at, predictive = capital.posterior.sel(level=level), capital.predictive.sel(level=level)
    labels = {
        "value_at_risk": f"Capital: annual VaR {format_level(level)}{tables.net_words(capital)}",
        "expected_shortfall": f"Annual ES {format_level(level)}",
        "expected_loss": "Expected annual loss",
    }
    for name, label in labels.items():
        band = interval.band(at[name].values)
        details = [shared.band_text(interval, band)] if not capital.stated else []
        if name == "expected_loss":
            details.append(f"A typical year: {format_amount(float(at['median_loss'].median()))}")
        elif not capital.stated:
            details.append(f"Predictive: {format_amount(float(predictive[name]))}")
        if name == "value_at_risk" and not capital.stated:
            often = tables.one_year_in(capital.years_between_exceedances[level])
            details.append(f"Exceeded {often}, uncertainty counted")
        yield KeyFigure(label, format_amount(band[0]), details)


def _summary(
    capital: CapitalRecord, extras: Extras, interval: CredibleInterval, distrust: list[str]
) -> Summary:
    level, cells = max(capital.settings.levels), counted(len(capital.cells), "cell")
    scope = f"From stated parameters for {cells}"
    if capital.observed_fits:
        judgements = sum(len(fit.problem.judgements) for fit in capital.fits.values())
        scope = (
            f"From {sum(fit.n_losses for fit in capital.fits.values()):,} losses "
            f"{f'and {counted(judgements, "judgement")} ' if judgements else ''}in {cells}, "
            f"{capital.estimates.plan.period}"
        )
    elif not capital.stated:
        scope = f"From judgements alone, for {cells}"
    if len(capital.cells) > 1:
        scope += f", assuming {capital.dependence}"
    scope += f". Amounts are in {extras.units}." if extras.units else "."
    scope += "" if capital.stated else tables.describe_scope(capital)
    ranked = capital.allocation(level, "value_at_risk", interval).dropna(subset="share")
    ranked = ranked.sort_values("share", ascending=False)
    names, parts = list(map(capital.marked, ranked.index)), ranked["share"].to_numpy()
    # Rounded as in the table of allocation, so that the two agree.
    printed = [float(part) / 100 for part in tables.rounded_to_add_up(100 * parts, 1)[:-1]]
    if len(names) > _MOST_DRIVERS + 1:
        names[_MOST_DRIVERS:] = [f"{len(names) - _MOST_DRIVERS} other cells"]
        printed[_MOST_DRIVERS:] = [sum(printed[_MOST_DRIVERS:])]
    drivers = []
    if not capital.stated and len(names) > 1:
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
    if not capital.stated:
        disclaimer += (
            f" Each figure is a posterior median with its {interval}; the predictive figure folds "
            "that uncertainty into one number. "
        ) + tables.describe_headline(capital, [level])
    shares = [(name, f"{share:.1%}", share) for name, share in zip(names, printed, strict=True)]
    figures = list(_key_figures(capital, interval, level))
    return Summary(scope, figures, "Which cells drive it", drivers, distrust, disclaimer, shares)


def _allocation(capital: CapitalRecord, interval: CredibleInterval) -> Section:
    top = max(capital.settings.levels)

    def draw(figure: Any) -> None:
        capital_plots.plot_allocation(capital, top, "value_at_risk", interval, figure.add_subplot())

    method = (
        "Capital is split by Euler's principle. A cell's part of VaR is its mean loss in the "
        "years whose total equals VaR, and its part of ES its mean loss in the years at or "
        "beyond VaR. The parts add up to the total in every draw."
    )
    levels = sorted(capital.settings.levels, reverse=True)
    pairs = itertools.product(levels, PREFIXES)
    allocations = [tables.allocation_table(capital, interval, each, level) for level, each in pairs]
    allocations[1:] = [dataclasses.replace(table, note="") for table in allocations[1:]]
    height = capital_plots.allocation_size(capital)[1]
    picture = Picture("Allocated capital by cell.", (10, height), draw)
    diversification = tables.diversification_table(capital, interval)
    return Section("Allocation", [method, picture, *allocations, diversification])


def _cells(capital: CapitalRecord, interval: CredibleInterval) -> Section:
    blocks: list[Block] = [tables.cells_table(capital, interval)]
    if capital.observed_fits and capital.estimates.plan.period.first is not None:
        size = (10, capital_plots.frequency_size(capital)[1])
        draw = partial(capital_plots.plot_frequency, capital, interval)
        blocks.append(Picture("The yearly counts, and the rate up to next year.", size, draw))
    for name, fit in capital.fits.items():
        table = fit_tables.parameter_table(fit, interval)
        table = Table(f"{name}: {table.title.lower()}", table.columns, table.rows)
        blocks += [Subheading(capital.marked(name)), fit_tables.describe_data(fit), table]
        if fit.n_exceedances > 1 or fit.judged:
            blocks.append(shared.tail_picture(fit, interval))
    return Section("The cells", blocks)


def _assumptions(capital: CapitalRecord, extras: Extras) -> Section:
    family = next(iter(capital.laws.values())).family
    bounds = tables.by_cell(_bounds(capital))
    bounded = bounds != "no upper bound"
    within = "within a cell, the sizes are independent of each other and of the count"
    bounds += ". It bounds each loss, not the year's total." if bounded else ""
    rows = shared.family_rows(family, bounds, extras, is_bounded=bounded)
    rows.append(["Dependence", f"{capital.dependence}; {within}"])
    if capital.stated:
        rows.append(["Counts", "Poisson at the stated rates, of losses above the thresholds only"])
    else:
        plan = capital.estimates.plan
        default = "the top 5%, widened to 30 losses"
        stated = {n: default if c.threshold is None else c.threshold for n, c in plan.cells.items()}
        thresholds = {n: u if isinstance(u, str) else format_amount(u) for n, u in stated.items()}
        periods = tables.by_cell(
            {name: str(cell.period) for name, cell in plan.observed.items()} or {"": ""}
        )
        pooled = f"the shape is partially pooled, with a spread of {plan.spread:.3g}"
        rows += [
            [
                "Threshold",
                f"{tables.by_cell(thresholds)}. Below it, losses are taken as they were seen.",
            ],
            ["Pooling", pooled if plan.is_pooled else "none"],
            ["Counts", tables.by_cell(tables.describe_counts(capital))],
            ["Period", f"{periods}. The figures are for the year after it." if periods else "none"],
        ]
        lines = {name: describe_recording(cell.book) for name, cell in plan.observed.items()}
        for item in next(iter(lines.values()), ()):
            rows.append([item, tables.by_cell({name: own[item] for name, own in lines.items()})])
    blocks: list[Block] = [Table("Assumptions", ["Item", "Choice"], rows)]
    if isinstance(capital.dependence.correlation, list):
        named = zip(capital.cells, capital.dependence.correlation, strict=True)
        matrix: list[list[Entry]] = [[name, *map(Fixed, row)] for name, row in named]
        blocks.append(Table("Correlation of the copula", ["", *capital.cells], matrix))
    return Section("Assumptions", blocks)


def _all_losses(capital: CapitalRecord) -> pd.DataFrame:
    cells = list(capital.estimates.plan.observed.values())
    table = pd.DataFrame({"loss": np.concatenate([cell.problem.losses for cell in cells])})
    if cells[0].days is None:  # the cells' order is no order in time
        return table.sort_values("loss")
    return table.assign(date=np.concatenate([np.asarray(cell.days, "M8[s]") for cell in cells]))


def capital_document(
    capital: CapitalRecord,
    extras: Extras,
    studies: list[SensitivityRecord],
    interval: CredibleInterval,
) -> Document:
    """Put the report together."""
    totals = [tables.totals_table(capital, interval), tables.cross_check_table(capital)]
    sections = [Section("Annual loss", totals)]
    if capital.layers:
        sections.append(
            Section("Cover", [side_by_side(capital, interval), layers_table(capital, interval)])
        )
    if len(capital.cells) > 1:
        sections.append(_allocation(capital, interval))
    sections += [
        _cells(capital, interval),
        *shared.judgements_section(capital.fits, interval),
        shared.checks_section(capital.findings),
        *shared.sensitivity_section(studies, interval),
    ]
    distrust = shared.cautions(capital.findings, studies)
    if extras.backtest:
        backtest = record_of(extras.backtest)
        draw = partial(capital_plots.plot_backtest, backtest)
        picture = Picture("What was seen against what earlier years predicted.", (10, 3.3), draw)
        sections.append(
            Section("Backtest", [backtest.reading(), picture, backtest.years(), *backtest.warnings])
        )
        distrust += messages(backtest.findings)
    if seen := capital.observed_fits:
        sections.append(shared.diagnostics_section(_all_losses(capital), seen, interval))
        sections.append(shared.reading_section(seen))
    sections.append(_assumptions(capital, extras))
    if capital.fits:
        sections.append(shared.convergence_section(capital.fits))
    sections.append(shared.reproduction_section(capital, capital.fits, extras))
    return Document(
        extras.title or "Economic capital", _summary(capital, extras, interval, distrust), sections
    )
