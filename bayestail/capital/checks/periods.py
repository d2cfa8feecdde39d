"""Do the losses fill the period over which they are counted?"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc

from bayestail._arguments import Floats
from bayestail._findings import Finding, judged, shared_out, tested
from bayestail._formatting import counted
from bayestail.capital.model.plan import CellPlan, Plan
from bayestail.data.period import Days, Period, decimal_years

# A quiet stretch counts if it is longer than a slack season and a twentieth of the period, and
# has under a twentieth of the rate next to it.
_SHORTEST_GAP, _LEAST_SHARE, _QUIET = 0.6, 0.05, 0.05
# Losses that set in at under this share of their later rate have grown, rather than started.
_FULL = 0.3
_STEEP_GROWTH = 10


@dataclass(frozen=True)
class _Gap:
    """A stretch at one end of a period that holds only a few `strays`."""

    p_value: float = 1.0
    years: float = 0.0
    strays: int = 0


def _gap(times: Floats, length: float) -> _Gap:
    """Find the quiet start of sorted times that chance explains least."""
    best = _Gap()
    for strays in range(min(max(2, times.size // 100), times.size // 10, 20) + 1):
        gap = times[strays]
        if gap < max(_SHORTEST_GAP, _LEAST_SHARE * length) or gap >= length:
            continue
        beside = min(max(gap, 1.0), length - gap)
        following = np.searchsorted(times, gap + beside) - strays
        is_abrupt = following / beside > _FULL * times.size / (length - gap)
        if is_abrupt and strays / gap < _QUIET * following / beside:
            # Losses that come in bursts leave longer gaps, and count for less.
            yearly = (
                np.histogram(times, np.arange(gap, length + 1e-9))[0]
                if length - gap >= 3
                else [1, 1]
            )
            burst = max(1.0, np.mean(np.diff(yearly) ** 2) / 2 / max(np.mean(yearly), 1e-9))
            chance = betainc(following / burst, strays / burst + 1, beside / (gap + beside))
            if (p_value := min(1.0, 2 * (1 + strays) * chance)) < best.p_value:
                best = _Gap(p_value, gap, strays)
    return best


def _ends(days: Days, period: Period) -> tuple[_Gap, _Gap]:
    """Look for a gap at the start of the period, and for one at its end."""
    # Dates that are all the first of a year or a month stand for the whole of it.
    unit = next(u for u in "YMD" if (days.astype(f"M8[{u}]") == days).all())
    following = (days.astype(f"M8[{unit}]") + np.array(1, f"m8[{unit}]")).astype("M8[D]")
    start, end = period.edges[[0, -1]]
    from_end = end - decimal_years(following)[::-1]
    return _gap(decimal_years(days) - start, period.years), _gap(from_end, period.years)


def _filled(days: Days, period: Period, gaps: tuple[_Gap, _Gap]) -> tuple[str, str]:
    """Suggest the period that the losses do fill."""
    worst = min(gap.p_value for gap in gaps)
    first, last = (gap.p_value <= max(worst, 0.002) for gap in gaps)
    start, end = (
        days[gaps[0].strays] if first else period.first,
        days[-1 - gaps[1].strays] if last else period.last,
    )
    return str(start), str(end)


def _of_whole_book(days: Days, period: Period) -> Finding:
    gaps = _ends(days, period)
    gap = min(gaps, key=lambda each: each.p_value)
    start, end = _filled(days, period, gaps)
    message = f"The period is {period}, but the losses run from {start} to {end}"
    remedy = "If nothing was recorded outside those dates, give them as the period."
    if gap.strays:
        example = days[0 if gap is gaps[0] else -1]
        message += f", apart from {counted(gap.strays, 'stray date')}, such as {example}"
        remedy = "Correct those dates, or leave those losses out."
    message += f". The empty years distort the rate of losses. {remedy}"
    return tested("stray_date", gap.p_value, message, gap.years)


def _comparable_days(cell: CellPlan) -> Days:
    """Give the sorted dates of the losses that any day of the period would have recorded."""
    book = cell.book
    # So steep a growth leaves quiet years by itself.
    if cell.days is None or cell.exposures.max() > _STEEP_GROWTH * cell.exposures.min():
        return np.array([], "M8[D]")
    is_limited = book.recording.reported_from
    return np.sort(cell.days[book.losses >= book.spans.floors.max()] if is_limited else cell.days)


def check_periods(plan: Plan) -> Iterator[Finding]:
    """Look for too short a period, for stray dates, and for cells that start late or stop early."""
    shortest = min((cell.period for cell in plan.cells.values()), key=lambda period: period.years)
    message = f"The losses cover only {shortest}, too little to show how much years differ."
    if shortest != plan.period:
        names = [name for name, cell in plan.cells.items() if cell.period == shortest]
        message = f"{', '.join(names)}: {message}"
    yield judged("short_period", shortest.years < 3, message, shortest.years)
    days = {name: own for name, cell in plan.cells.items() if (own := _comparable_days(cell)).size}
    if days:
        yield _of_whole_book(np.sort(np.concatenate(list(days.values()))), plan.period)
    if len(days) < 2:
        return
    findings, suggestions = [], {}
    for name, own in days.items():
        gaps = _ends(own, plan.cells[name].period)
        gap = min(gaps, key=lambda each: each.p_value)
        findings.append(replace(tested("cell_period", gap.p_value, "?", gap.years), cell=name))
        suggestions[name] = _filled(own, plan.cells[name].period, gaps)
    findings = shared_out(findings)
    suggested = {each.cell: suggestions[each.cell] for each in findings if each.message}
    message = (
        "The losses start late or stop early, and the empty years distort their rate. If they "
        f"were recorded for only part of the time, give period={suggested}, without any losses "
        "outside it. Leave out a cell that has closed."
    )
    yield from (replace(each, message=message) if each.message else each for each in findings)
