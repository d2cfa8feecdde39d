"""The record of a change: the figure after each step, and how much of each move is noise."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayestail._arguments import Floats
from bayestail._display import Amount, Entry, Table, common_unit, rounded_to_add_up
from bayestail._errors import InputError, unknown_choice
from bayestail._formatting import format_amount
from bayestail._tasks import with_progress
from bayestail.capital.aggregation.figures import DEFAULT_TOLERANCE, as_annual_levels
from bayestail.capital.record import CapitalRecord
from bayestail.change.inputs import fitted, inputs_of, measured
from bayestail.change.steps import steps_between
from bayestail.inference.fit.tables import measure_name
from bayestail.inference.record import BY_LEVEL, FitRecord
from bayestail.sensitivity.planning import fingerprint

type Result = FitRecord | CapitalRecord

NOISE, METHOD = "noise", "method"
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
        if len(same := self.steps.index.difference([*moves.index, NOISE, METHOD], sort=False)):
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


def _check_comparable(old: Result, new: Result, measure: str) -> None:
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


def explain(
    old: Result, new: Result, level: float | None, measure: str, progressbar: bool
) -> ChangeRecord:
    """Refit the old inputs, and then again after each step in which they differ from the new."""
    _check_comparable(old, new, measure)
    (level,) = as_annual_levels(max(new.settings.levels) if level is None else float(level))
    start, end, row = inputs_of(old), inputs_of(new), BY_LEVEL.index(measure)
    draws = max(new.settings.draws, -(-_LEAST_DRAWS // new.settings.chains))
    settings = replace(new.settings, draws=draws, levels=(level,))

    def finite(values: Floats) -> Floats:
        if not np.isfinite(np.quantile(values, 0.9, method="higher")):
            raise InputError(
                f"{measure_name(measure)} is often infinite here. Explain value_at_risk instead."
            )
        return values

    def saved(result: Result) -> Floats:
        if isinstance(result, CapitalRecord) and level in result.settings.levels:
            return finite(result.posterior[measure].sel(level=level).values.ravel())
        found = result if isinstance(result, FitRecord) else result.estimates
        return finite(measured(found, inputs_of(result), level, result.settings.random_seed)[row])

    first, last = saved(old), saved(new)
    found = fitted(start, settings)
    values = again = finite(measured(found, start, level, settings.random_seed)[row])
    rows: dict[str, tuple[float, float, str]] = {}
    steps, waiting, failure = list(steps_between(start, end)), [], None
    for step in with_progress(steps, len(steps), "Steps" if progressbar else None):
        if not step.detail:
            rows[step.name] = 0.0, 0.0, ""
            continue
        # New losses above the old H, say, cannot be fitted until H has moved too.
        waiting.append(step)
        try:
            if any(each.refits for each in waiting):
                found = fitted(step.inputs, settings)
            after = finite(measured(found, step.inputs, level, settings.random_seed)[row])
        except InputError as refusal:
            failure = refusal
            continue
        name = " with ".join(each.name for each in waiting)
        rows[name] = *_move(values, after), "; ".join(each.detail for each in waiting)
        values, waiting = after, []
    if waiting:
        raise InputError(f"The new result's inputs cannot be fitted again. {failure}")
    grid = DEFAULT_TOLERANCE / 2 * float(np.median(last)) * isinstance(new, CapitalRecord)
    ends = _move(first, again), _move(values, last)
    unrepeated = [x for x in ends if abs(x[0]) > _UNREPEATED * x[1] + 2 * grid]
    for name, moves, detail in (
        (METHOD, unrepeated, "this release does not repeat a saved figure"),
        (NOISE, [x for x in ends if x not in unrepeated], "Monte Carlo error of the two results"),
    ):
        change, error = (
            sum(x for x, _ in moves),
            float(np.hypot.reduce([0.0, *(x for _, x in moves)])),
        )
        rows[name] = change, error, detail * bool(change)
    table = pd.DataFrame.from_dict(rows, "index", columns=["change", "mcse", "detail"])
    table["value"] = np.median(first) + table["change"].cumsum()
    is_small = table["change"].abs() <= _SIGNIFICANT * table["mcse"] + grid
    table["within_mc_error"] = is_small | (table.index == NOISE)
    figure = measure_name(measure, level) + " of one loss" * isinstance(new, FitRecord)
    figure = f"Annual {figure}" if isinstance(new, CapitalRecord) else figure
    return ChangeRecord(
        float(np.median(first)),
        float(np.median(last)),
        figure,
        table[_COLUMNS].rename_axis("step"),
        fingerprint(new),
    )
