"""The sections that challenge a result: what moves it, its rivals, and why it changed."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd

from bayestail._display import record_of
from bayestail._findings import Finding, messages
from bayestail._formatting import format_amount
from bayestail.inference.bands import CredibleInterval
from bayestail.plots import sensitivity as sensitivity_plots
from bayestail.plots.change import plot_waterfall, waterfall_size
from bayestail.report.document import PAIR, Block, Extras, Picture, Section, on_axes
from bayestail.sensitivity.perturbations import PRIOR_PREDICTIVE
from bayestail.sensitivity.record import TOPIC_NAMES, SensitivityRecord, widest_first
from bayestail.sensitivity.scenarios import RIVALS
from bayestail.sensitivity.wording import tables
from bayestail.sensitivity.wording.decision import decision_sentences, decision_table
from bayestail.sensitivity.wording.titles import in_text

type Studies = Sequence[SensitivityRecord]

_LEAST_EFFECT_OF_BOUND = 0.05


def _bound_sentence(studies: Studies) -> list[str]:
    if not (sweep := next((x for x in reversed(studies) if len(x.curve("upper_bound")) > 1), None)):
        return []
    bounds = sweep.curve("upper_bound")
    medians = sweep.medians(sweep.headline)[bounds.index]
    if not abs(medians.iloc[-1] / medians.iloc[0] - 1) > _LEAST_EFFECT_OF_BOUND:
        return []
    is_decisive = sweep.elasticity(sweep.headline) > 0.8
    return [
        f"The upper bound H {'all but sets this figure' if is_decisive else 'is an assumption'}. "
        f"As it goes from {format_amount(bounds.iloc[0])} to {format_amount(bounds.iloc[-1])}, "
        f"{in_text(sweep, sweep.headline)} goes from {format_amount(medians.iloc[0])} to "
        f"{format_amount(medians.iloc[-1])}."
    ]


def cautions(findings: Sequence[Finding], studies: Studies) -> list[str]:
    """List for the first page the warnings, a conflict that only a study saw, and H's part."""
    is_known = any(x.message for x in findings if x.code in ("prior_conflict", "prior_limit"))
    of_studies = [
        f for x in studies for f in x.findings if f.code == "power_scaling" and not is_known
    ]
    return [*messages(findings), *messages(of_studies), *_bound_sentence(studies)]


def _what_moves_it(studies: Studies) -> Iterator[Section]:
    """Rank the assumptions of all the studies that have the last one's headline."""
    last = studies[-1]
    every = pd.concat([x.ranking(last.headline) for x in studies if last.headline in x.measures])
    ranking = widest_first(every).groupby(level=0, sort=False).head(1)
    if len(ranking):
        caption = (
            "The lowest and highest median under each assumption. The order depends on the "
            "alternatives tried."
        )
        draw = partial(sensitivity_plots.plot_tornado, last, last.headline, ranking=ranking)
        picture = Picture(caption, (7, 0.8 + 0.34 * len(ranking)), on_axes(draw))
        yield Section(
            "What moves it", [picture, *(x for each in studies for x in decision_sentences(each))]
        )


def front_sections(
    studies: Studies, extras: Extras, interval: CredibleInterval
) -> Iterator[Section]:
    """Give the second page."""
    if studies:
        yield from _what_moves_it(studies)
    for study in reversed(studies):
        if study.scenarios.index.isin(RIVALS).any():
            yield Section("Rival models", [tables.rivals_table(study, interval)])
            break
    if extras.change:
        change = record_of(extras.change)
        size = 7, waterfall_size(change)[1] - 0.3
        picture = Picture(change.sentence(), size, on_axes(partial(plot_waterfall, change)))
        yield Section("What changed", [picture])


def _curves(
    study: SensitivityRecord,
    topic: str,
    measures: list[str],
    interval: CredibleInterval,
    figure: Any,
) -> None:
    for ax, measure in zip(figure.subplots(1, len(measures)), measures, strict=True):
        sensitivity_plots.plot_curve(study, topic, measure, interval, ax)


def _study_blocks(study: SensitivityRecord, interval: CredibleInterval) -> Iterator[Block]:
    yield from tables.sentences(study, study.headline)
    shortfall = study.shortfall
    headline, shape = study.headline, study.measures[0]
    pairs = {"upper_bound": ["shadow_mean", shortfall], "threshold": [shape, shortfall]}
    if study.is_annual:
        pairs = {"upper_bound": [headline, shortfall], "threshold": [headline, "expected_loss"]}
    for topic, measures in pairs.items():
        if len(study.curve(topic)) > 1:
            how = "Each point is a full refit." if study.has_bands else "The rest stays as stated."
            curves = partial(_curves, study, topic, measures, interval)
            yield Picture(f"The effect of {TOPIC_NAMES[topic]}. {how}", PAIR, curves)
    yield tables.scenario_table(study, interval, study.headline)
    if study.decision:
        yield decision_table(study)
    if study.is_annual and sum(m.startswith("shadow_mean") for m in study.measures) > 1:
        yield tables.allocation_changes(study)
    if study.scenarios["reason"].get(PRIOR_PREDICTIVE) == "":
        yield tables.prior_predictive_table(study, interval)
    if "fragility" in study.groups:
        yield tables.fragility_table(study, interval)
    yield from messages(study.findings)


def appendix_sections(
    studies: Studies, extras: Extras, interval: CredibleInterval
) -> Iterator[Section]:
    """Give the figures behind that page."""
    if blocks := [block for study in studies for block in _study_blocks(study, interval)]:
        yield Section("Sensitivity", blocks)
    if extras.change:
        yield Section("The change, step by step", [record_of(extras.change).table(extras.units)])
