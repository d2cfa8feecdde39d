"""The sections that reports of fits and of capital have in common."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayestail._display import Amount, Entry, Fixed, Share, Table
from bayestail._formatting import format_amount, format_level, format_share
from bayestail.diagnostics.result import diagnose
from bayestail.inference.fit_tables import describe_sampling
from bayestail.inference.intervals import Interval, convergence
from bayestail.inference.result import Fit
from bayestail.plots import diagnostics as diagnostic_plots
from bayestail.plots import fit as fit_plots
from bayestail.plots import sensitivity as sensitivity_plots
from bayestail.report.document import Block, Extras, Picture, Section
from bayestail.sensitivity import findings
from bayestail.sensitivity.perturbations import PRIOR_PREDICTIVE
from bayestail.sensitivity.result import Sensitivity
from bayestail.sensitivity.scenarios import BASELINE

PAIR = (10, 3.7)
FAMILY_MEANINGS = {
    True: "no loss can exceed the upper bound H",
    False: "there is no upper bound on a loss",
}


def tail_picture(fit: Fit, interval: Interval) -> Picture:
    """Show how well a fit follows its losses."""

    def draw(figure: Any) -> None:
        left, right = figure.subplots(1, 2)
        fit_plots.plot_tail(fit, interval, left)
        fit_plots.plot_qq(fit, interval, right)

    return Picture(
        "The fitted tail against the losses. Points outside the band on the right are a sign of "
        "a poor fit.",
        PAIR,
        draw,
    )


def sensitivity_cautions(studies: list[Sensitivity]) -> list[str]:
    """Say for the first screen how much rests on H, and whether a prior conflicts with the data."""
    conflicts = [message for study in studies for message in study._conflicts()]
    return [*_bound_sentence(studies[-1]), *conflicts] if studies else []


def _bound_sentence(sweep: Sensitivity) -> list[str]:
    if len(bounds := sweep._curve("upper_bound")) < 2:
        return []
    ratio = sweep._medians(sweep.headline)[BASELINE] / sweep.idata.attrs["upper_bound"]
    role = "all but sets this figure" if ratio > 0.8 else "is an assumption"
    medians = sweep._medians(sweep.headline)[bounds.index]
    return [
        f"The upper bound H {role}. As it goes from {format_amount(bounds.iloc[0])} to "
        f"{format_amount(bounds.iloc[-1])}, {findings.in_text(sweep, sweep.headline)} goes from "
        f"{format_amount(medians.iloc[0])} to {format_amount(medians.iloc[-1])}."
    ]


def _curves(
    study: Sensitivity, topic: str, measures: list[str], interval: Interval, figure: Any
) -> None:
    for ax, measure in zip(figure.subplots(1, len(measures)), measures, strict=True):
        sensitivity_plots.plot_curve(study, topic, measure, interval, ax)


def _study_blocks(study: Sensitivity, interval: Interval) -> Iterator[Block]:
    yield from study.findings()
    if len(study.ranking()) > 1:
        caption = (
            "The lowest and highest median under each assumption. The order depends on the "
            "alternatives tried."
        )
        yield Picture(
            caption,
            (10, 3.4),
            lambda figure: sensitivity_plots.plot_tornado(
                study, study.headline, figure.add_subplot()
            ),
        )
    shortfall = f"expected_shortfall[{format_level(max(study.levels))}]"
    pairs = {
        "upper_bound": [study.headline, shortfall]
        if study._is_annual
        else ["shadow_mean", shortfall],
        "threshold": [study.headline, "expected_loss"] if study._is_annual else ["xi", shortfall],
    }
    for topic, measures in pairs.items():
        if len(study._curve(topic)) > 1:
            how = (
                "Each point is a full refit."
                if study._has_bands
                else "The other parameters stay as stated."
            )
            yield Picture(
                f"The effect of {findings.TOPIC_NAMES[topic]}. {how}",
                PAIR,
                partial(_curves, study, topic, measures, interval),
            )
    yield findings.scenario_table(study, interval, study.headline)
    if study._is_annual and sum(m.startswith("xi") for m in study.measures) > 1:
        yield findings.allocation_changes(study)
    if (
        PRIOR_PREDICTIVE in study.scenarios.index
        and not study.scenarios.loc[PRIOR_PREDICTIVE, "reason"]
    ):
        yield findings.prior_predictive_table(study, interval)
    if "fragility" in study.idata.children:
        yield findings.fragility_table(study, interval)
    yield from study.warnings


def sensitivity_section(studies: list[Sensitivity], interval: Interval) -> list[Section]:
    """Show what moves the figures."""
    blocks = [block for study in studies for block in _study_blocks(study, interval)]
    return [Section("Sensitivity", blocks)] if blocks else []


def hidden_table(fits: Mapping[str, Fit], interval: Interval) -> Table:
    """Tabulate what lies above each cell's largest loss."""
    rows: list[list[Entry]] = []
    for name, fit in fits.items():
        if not fit.n_exceedances:
            rows.append([name, Amount(fit._problem.losses.max()), *["n/a"] * 5])
            continue
        hidden = fit.hidden_tail([fit.n_losses])
        chance, size = (
            float(hidden[variable].median())
            for variable in ("record_probability", "next_record_median")
        )
        rows.append(
            [
                name,
                Amount(hidden.attrs["record"]),
                *map(Share, interval.band(hidden["hidden_share"].values)),
                Share(chance),
                Amount(size),
            ]
        )
    columns = [
        "",
        "Largest loss",
        "Hidden share",
        *interval.headings[1:],
        "Chance of a new record",
        "Its median size",
    ]
    note = (
        "The hidden share is the part of the mean loss that comes from losses above the largest "
        "so far. The chance is that of a new record within as many losses again."
    )
    return Table(f"What the sample hides: medians, with the {interval}", columns, rows, note)


def diagnostics_section(
    losses: Any, fits: Mapping[str, Fit], interval: Interval
) -> tuple[Section, list[str]]:
    """Show what the losses say without a model; also give any warning of a trend."""
    blocks: list[Block] = [hidden_table(fits, interval)]
    cautions = []
    if (np.asarray(losses["loss"] if isinstance(losses, pd.DataFrame) else losses) > 0).sum() >= 10:
        diagnosis = diagnose(losses)
        cautions = list(diagnosis.warnings)
        panel = Picture(
            "Diagnostics of all the losses, without any model.",
            diagnostic_plots.PANEL_SIZE,
            partial(diagnostic_plots.plot_panel, diagnosis),
        )
        blocks += [*diagnosis._blocks(), *cautions, panel]
    return Section("How fat is the tail?", blocks), cautions


def convergence_section(fits: Mapping[str, Fit]) -> Section:
    """Show whether the sampling can be trusted."""
    rows: list[list[Entry]] = []
    for name, fit in fits.items():
        figures = {
            parameter: convergence(draws) for parameter, draws in fit._draws.parameters.items()
        }
        r_hat = max(figure["r_hat"] for figure in figures.values())
        least = min(min(figure["ess_bulk"], figure["ess_tail"]) for figure in figures.values())
        rows.append(
            [name, describe_sampling(fit).rpartition(", seed")[0], Fixed(r_hat, 3), Fixed(least, 0)]
        )
    note = (
        "R-hat should be at most 1.01 and the effective sample size (ESS) at least 400, with no "
        "divergences."
    )
    columns = ["", "Sampling", "Highest R-hat", "Lowest ESS"]
    return Section("Convergence", [Table("The severity parameters", columns, rows, note)])


def bound_rationale(extras: Extras) -> list[list[Entry]]:
    """Give the row on why H is what it is."""
    return [["Why this H", " ".join(extras.rationale.split()) or "No rationale was given."]]


def reproduction_section(idata: xr.DataTree, fits: Mapping[str, Fit], extras: Extras) -> Section:
    """List what is needed to get the same numbers again."""
    rows: list[list[Entry]] = []
    if fits:
        source = next(iter(fits.values()))._problem.provenance
        if "sha256" in source:
            rows += [["Input file", source["name"]], ["SHA-256 of the file", source["sha256"]]]
        amounts = np.concatenate([fit._problem.losses for fit in fits.values()]).astype("<f8")
        rows.append(["SHA-256 of the amounts used", hashlib.sha256(amounts).hexdigest()])
    if extras.study_sha256:
        rows.append(["SHA-256 of the study file", extras.study_sha256])
    versions = json.loads(idata.attrs["library_versions"])
    rows += [
        ["Seed", str(idata.attrs["random_seed"])],
        ["Versions", ", ".join(f"{name} {version}" for name, version in versions.items())],
    ]
    return Section(
        "Reproduction",
        [Table("What is needed to reproduce these figures", ["Item", "Value"], rows)],
    )


def band_text(interval: Interval, band: Any, *, shares: bool = False) -> str:
    """Write the ends of a band."""
    low, high = map(format_share if shares else format_amount, band[1:])
    return f"{format_level(interval.prob)} interval: {low} to {high}"
