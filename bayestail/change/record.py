"""The record of a change: the figure after each step, and how much of each move is noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayestail._arguments import Floats, as_levels
from bayestail._display import Amount, Entry, Table, common_unit, rounded_to_add_up
from bayestail._errors import InputError, unknown_choice
from bayestail._formatting import format_amount
from bayestail._progress import with_progress
from bayestail.capital.aggregation.figures import DEFAULT_TOLERANCE, as_annual_levels
from bayestail.capital.model.estimation import Estimates
from bayestail.capital.record import CapitalRecord, ResultRecord, fingerprint
from bayestail.change.inputs import Inputs, fitted, inputs_of, measured
from bayestail.change.steps import steps_between
from bayestail.inference.fit.tables import measure_name
from bayestail.inference.options import Settings
from bayestail.inference.record import BY_LEVEL, FitRecord

_BATCHES, _LEAST_DRAWS = 20, 1000
# Standard errors from which a move counts as real, and from which a saved figure counts as one
# that this release would not give.
_SIGNIFICANT, _UNREPEATED = 2.7, 4.0
_COLUMNS = ["change", "value", "mcse", "within_mc_error", "detail"]


@dataclass(frozen=True, eq=False)
class ChangeRecord:
    """The medians of the `old` and the `new` result, and a row for each step between them.

    `subject` is the fingerprint of the new result.
    """

    old: float
    new: float
    figure: str
    steps: pd.DataFrame
    subject: str

    @property
    def moves(self) -> pd.DataFrame:
        """The steps in which something happened."""
        return self.steps[(self.steps["detail"] != "") | (self.steps["change"] != 0)]

    def sentence(self) -> str:
        """Say by how much the figure moved, and mostly why."""
        text = f"{self.figure} went from {format_amount(self.old)} to {format_amount(self.new)}."
        real = self.steps.loc[~self.steps["within_mc_error"], "change"]
        if real.empty:
            return f"{text} No step moved it by more than Monte Carlo noise."
        largest = real[real.abs().sort_values(ascending=False).index[:3]]
        parts = [
            f"{name} ({'+' if x > 0 else '−'}{format_amount(abs(x))})"
            for name, x in largest.items()
        ]
        return f"{text} What moved it most: {', '.join(parts)}."

    def table(self, units: str = "") -> Table:
        """Tabulate the steps for readers. The changes add up as printed."""
        unit, unit_name, decimals = common_unit(max(self.old, self.new), units)
        moves = self.moves
        *parts, total = rounded_to_add_up(moves["change"].to_numpy() / unit, decimals)
        rows: list[list[Entry]] = [
            [str(name).capitalize(), row.detail, part, "≈" * row.within_mc_error, Amount(row.value)]
            for (name, row), part in zip(moves.iterrows(), parts, strict=True)
        ]
        note = (
            "The steps are taken in this order, and in another their sizes would differ. ≈ marks a "
            "change that is within Monte Carlo noise."
        )
        if len(same := self.steps.index[1:-1].difference(moves.index, sort=False)):
            note += f" Unchanged: {', '.join(same)}."
        columns = [
            "Step",
            "What changed",
            f"Change, {unit_name}" if unit_name else "Change",
            "",
            "Then",
        ]
        title = f"From {format_amount(self.old)} to {format_amount(self.new)}, a step at a time"
        return Table(
            title, columns, [*rows, ["Total", "", total, "", Amount(self.new)]], note, True
        )


def _move(before: Floats, after: Floats) -> tuple[float, float]:
    """Give the change of the median and its standard error, whether or not the draws are paired."""
    count = min(_BATCHES, before.size, after.size)
    low, high = ([np.median(x) for x in np.array_split(each, count)] for each in (before, after))
    error = np.std(np.subtract(high, low), ddof=1) / np.sqrt(count)
    return float(np.median(after) - np.median(before)), float(error)


def _check_comparable(old: ResultRecord, new: ResultRecord, measure: str) -> None:
    if measure not in BY_LEVEL:
        raise unknown_choice("measure", measure, BY_LEVEL)
    if type(old) is not type(new):
        raise InputError(
            "One result is a fit of single losses, and the other is annual capital. Give two of "
            "a kind."
        )
    if any(isinstance(each, FitRecord) and each.problem.in_joint_model for each in (old, new)):
        raise InputError(
            "A cell of a joint model cannot be refitted alone. Give the capital results."
        )


def _draws_of(
    found: FitRecord | Estimates, inputs: Inputs, measure: str, settings: Settings
) -> Floats:
    figures = measured(found, inputs, settings.levels[0], settings.random_seed)
    return _finite(figures[BY_LEVEL.index(measure)], measure)


def _finite(values: Floats, measure: str) -> Floats:
    if not np.isfinite(np.quantile(values, 0.9, method="higher")):
        raise InputError(
            f"{measure_name(measure)} is often infinite here. Explain value_at_risk instead."
        )
    return values


def _saved(result: ResultRecord, measure: str, level: float) -> Floats:
    if isinstance(result, CapitalRecord) and level in result.settings.levels:
        return _finite(result.posterior[measure].sel(level=level).values.ravel(), measure)
    found = result if isinstance(result, FitRecord) else result.estimates
    return _draws_of(found, inputs_of(result), measure, replace(result.settings, levels=(level,)))


def _walk(
    old: ResultRecord, new: ResultRecord, measure: str, settings: Settings, progressbar: bool
) -> Iterator[tuple[str, str, Floats]]:
    """Give each step's name and detail, and the draws after it. The first is the old inputs."""
    found = fitted(start := inputs_of(old), settings)
    yield "", "", (values := _draws_of(found, start, measure, settings))
    steps, waiting, failure = list(steps_between(start, inputs_of(new))), [], None
    for step in with_progress(steps, len(steps), "Steps" if progressbar else None):
        if not step.detail:
            yield step.name, "", values
            continue
        # New losses above the old H, say, cannot be fitted until H has moved too.
        waiting.append(step)
        try:
            if any(each.refits for each in waiting):
                found = fitted(step.inputs, settings)
            values = _draws_of(found, step.inputs, measure, settings)
        except InputError as refusal:
            failure = refusal
            continue
        yield " with ".join(x.name for x in waiting), "; ".join(x.detail for x in waiting), values
        waiting = []
    if waiting:
        raise InputError(f"The new result's inputs cannot be fitted again. {failure}")


def explain(
    old: ResultRecord, new: ResultRecord, level: float | None, measure: str, progressbar: bool
) -> ChangeRecord:
    """Refit the old inputs, and then again after each step in which they differ from the new."""
    _check_comparable(old, new, measure)
    is_annual = isinstance(new, CapitalRecord)
    check = as_annual_levels if is_annual else as_levels
    level = float(check(max(new.settings.levels) if level is None else level)[0])
    draws = max(new.settings.draws, -(-_LEAST_DRAWS // new.settings.chains))
    settings = replace(new.settings, draws=draws, levels=(level,))
    first, last = (_saved(each, measure, level) for each in (old, new))
    walk = [*_walk(old, new, measure, settings, progressbar), ("", "", last)]
    rows, before = {}, first
    for place, (name, detail, after) in enumerate(walk):
        (change, error), value = _move(before, after), float(np.median(after))
        grid = DEFAULT_TOLERANCE * value * is_annual
        is_noise = abs(change) <= (
            _SIGNIFICANT * error + grid / 2 if name else _UNREPEATED * error + grid
        )
        if not name:
            name = f"{'noise' if is_noise else 'method'} of the {'new' if place else 'old'} result"
            detail = "Monte Carlo error" if is_noise else "this release does not repeat its figure"
            detail *= bool(change)
        rows[name], before = [change, value, error, is_noise, detail], after
    table = pd.DataFrame.from_dict(rows, "index", columns=_COLUMNS).rename_axis("step")
    figure = measure_name(measure, level)
    figure = f"Annual {figure}" if is_annual else f"{figure} of one loss"
    return ChangeRecord(
        float(np.median(first)), float(np.median(last)), figure, table, fingerprint(new)
    )
