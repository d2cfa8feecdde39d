"""The report on one fit."""

from functools import partial
from typing import Any

import numpy as np

from bayestail._display import Entry, Table
from bayestail._formatting import format_amount, format_level, format_share
from bayestail.inference import fit_tables
from bayestail.inference.intervals import Interval
from bayestail.inference.result import Fit
from bayestail.plots import fit as fit_plots
from bayestail.report import shared_sections as shared
from bayestail.report.document import Document, Extras, KeyFigure, Picture, Section, Summary
from bayestail.sensitivity.result import Sensitivity


def _summary(fit: Fit, extras: Extras, interval: Interval, distrust: list[str]) -> Summary:
    index = int(np.argmax(fit.levels))
    level, predictive = fit.levels[index], fit.predictive().iloc[index]
    figures = []
    for name, draws, beside in (
        (
            "shadow_mean",
            fit._posterior["shadow_mean"],
            f"The sample shows {format_amount(fit.sample_tail_mean)}",
        ),
        *(
            (
                name,
                fit._posterior[name][..., index],
                f"Predictive: {format_amount(predictive[name])}",
            )
            for name in predictive.index
        ),
    ):
        band = interval.band(draws)
        label = (
            "Mean loss above the threshold"
            if name == "shadow_mean"
            else f"{fit_tables.measure_name(name, level)} of one loss"
        )
        figures.append(
            KeyFigure(label, format_amount(band[0]), [shared.band_text(interval, band), beside])
        )
    hidden = interval.band(fit.hidden_tail()["hidden_share"].values)
    drivers = [
        fit_tables.findings(fit),
        f"Losses above the largest so far, {format_amount(fit._problem.largest)}, make up "
        f"{format_share(hidden[0])} of the mean "
        f"({shared.band_text(interval, hidden, shares=True)}).",
    ]
    units = f" Amounts are in {extras.units}." if extras.units else ""
    disclaimer = (
        "These are figures for one loss, not for a year, and hold only under the stated model "
        f"({fit_tables.describe_bound(fit)}). They are economic estimates, not a regulatory "
        f"formula. VaR {format_level(level)} is the amount that one loss in "
        f"{1 / (1 - level):,.0f} exceeds, and ES the mean of those losses. Each figure is a "
        f"posterior median with its {interval}."
    )
    return Summary(
        fit_tables.describe_data(fit) + units,
        figures,
        "What the sample hides",
        drivers,
        distrust,
        disclaimer,
    )


def _assumptions(fit: Fit, extras: Extras) -> Section:
    bounded = fit._problem.is_bounded
    priors: list[list[Entry]] = [
        [f"Prior: {fit_tables.measure_name(name)}", format(prior, ".4g")]
        for name, prior in fit.priors.items()
    ]
    rows: list[list[Entry]] = [
        ["Family", f"{fit.family}: {shared.FAMILY_MEANINGS[bounded]}"],
        ["Upper bound", fit_tables.describe_bound(fit)],
        *(shared.bound_rationale(extras) if bounded else ()),
        [
            "Threshold",
            f"{format_amount(fit.threshold)}; below it, the losses are taken as they were seen",
        ],
        *priors,
        ["Losses", "independent, and all from one law; not adjusted for inflation or exposure"],
    ]
    return Section("Assumptions", [Table("Assumptions", ["Item", "Choice"], rows)])


def fit_document(
    fit: Fit, extras: Extras, studies: list[Sensitivity], interval: Interval
) -> Document:
    """Put the report together."""

    def draw_risk(figure: Any) -> None:
        fit_plots.plot_risk(fit, interval, figure.add_subplot())

    fits = {"All losses": fit}
    diagnostics, trend = shared.diagnostics_section(fit._problem.losses, fits, interval)
    priors = Picture(
        "Each prior against its posterior.",
        (10, 3),
        partial(fit_plots.plot_prior_posterior, fit, interval),
    )
    sections = [
        Section(
            "Risk measures",
            [
                fit_tables.risk_table(fit, interval),
                Picture("VaR and ES by level.", (10, 3.8), draw_risk),
            ],
        ),
        Section(
            "The fit",
            [fit_tables.parameter_table(fit, interval), shared.tail_picture(fit, interval), priors],
        ),
        *shared.sensitivity_section(studies, interval),
        diagnostics,
        _assumptions(fit, extras),
        shared.convergence_section(fits),
        shared.reproduction_section(fit.idata, fits, extras),
    ]
    distrust = [*shared.sensitivity_cautions(studies), *fit.warnings, *trend]
    return Document(
        extras.title or "The tail of a loss", _summary(fit, extras, interval, distrust), sections
    )
