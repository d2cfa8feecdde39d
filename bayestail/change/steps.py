"""The way from one result's inputs to another's, a step at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from bayestail._formatting import counted, format_amount
from bayestail.capital.model.dependence import Dependence
from bayestail.capital.tables import COURSES, by_cell
from bayestail.change.inputs import CellInputs, Inputs
from bayestail.change.losses import compared, shared_part
from bayestail.data.period import Period, year_of
from bayestail.data.recorded.recording import Recording
from bayestail.data.recorded.rows import joined_rows
from bayestail.tails.families import law_of

_SAME_CELL = 0.5


@dataclass(frozen=True)
class Step:
    """The `inputs` after a step, and what it changed; no `detail` means nothing."""

    name: str
    inputs: Inputs
    detail: str
    refits: bool = True


def _renamed(old: Inputs, new: Inputs) -> Inputs:
    """Give an old cell the name of a new one that has most of its losses."""
    names = {name: name for name in old.cells}
    for name in sorted(old.cells.keys() - new.cells.keys()):
        free = (x for x in sorted(new.cells.keys() - names.values()))
        shares = {
            x: shared_part(own, rows)
            for x in free
            if (own := old.cells[name].rows) and (rows := new.cells[x].rows)
        }
        if max(shares.values(), default=0) > _SAME_CELL:
            names[name] = max(shares, key=shares.__getitem__)
    dependence = old.dependence
    if dependence and isinstance(matrix := dependence.correlation, dict):
        matrix = {
            names[x]: {names[y]: value for y, value in row.items()} for x, row in matrix.items()
        }
        dependence = replace(dependence, correlation=matrix)
    layers = tuple(
        replace(x, cells=x.cells and [names[cell] for cell in x.cells]) for x in old.layers
    )
    cells = {names[name]: cell for name, cell in old.cells.items()}
    return replace(old, cells=cells, dependence=dependence, layers=layers)


def _is_same_copula(old: Dependence, new: Dependence) -> bool:
    """Compare matrices over the cells that both have."""
    if not (isinstance(old.correlation, dict) and isinstance(new.correlation, dict)):
        return old == new
    both = old.correlation.keys() & new.correlation.keys()
    is_same = all(old.correlation[x][y] == new.correlation[x][y] for x in both for y in both)
    return (
        is_same
        and new.correlation.keys() <= both
        and old.degrees_of_freedom == new.degrees_of_freedom
    )


def _aligned(old: Inputs, new: Inputs) -> tuple[Inputs, Inputs]:
    """Give both the same cells. A cell that one lacks has no losses or judgements there."""
    year = max((each.recording.prices_of or 0 for each in old.cells.values()), default=0)
    before, after = dict(old.cells), dict(new.cells)
    for name in new.cells.keys() - old.cells.keys():
        own = new.cells[name]
        index = own.recording.index if year else None
        recording = replace(own.recording, index=index, prices_of=None if index is None else year)
        bound = next(iter(old.cells.values())).upper_bound if old.shares_bound else own.upper_bound
        before[name] = replace(
            own, rows=None, judgements=(), recording=recording, upper_bound=bound
        )
    for name in old.cells.keys() - new.cells.keys():
        bound = (
            next(iter(new.cells.values())).upper_bound
            if new.shares_bound
            else old.cells[name].upper_bound
        )
        after[name] = replace(old.cells[name], rows=None, judgements=(), upper_bound=bound)
    return replace(old, cells=dict(sorted(before.items()))), replace(new, cells=after)


def _extended(old: Any, new: Any) -> Any:
    """Carry an index or an exposure on to the times that only the new one covers."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return old
    common = [key for key in old if new.get(key) and old[key]]
    link = old[last := max(common, key=str)] / new[last] if common else 1.0
    return {key: link * value for key, value in new.items()} | old


def _with_new_losses(own: CellInputs, new: CellInputs) -> tuple[CellInputs, int]:
    if new.rows is None:
        return own, 0
    if own.rows is None:
        return replace(own, rows=new.rows, period=new.period), new.rows.amounts.size
    is_added, revised = compared(own.rows, new.rows)
    rows = joined_rows([own.rows, new.rows.take(is_added)]) if revised else new.rows
    period = Period.spanning([own.period, new.period]) if own.period and new.period else None
    recording: Recording = own.recording
    exposure = _extended(recording.exposure, new.recording.exposure)
    if exposure and own.period and period and period.last and period.last != own.period.last:
        # Next year's business stays as it was foreseen, so that its growth is a step of its own.
        before, after = (int(year_of(each.last)) + 1 for each in (own.period, period))
        held = recording.exposure.get(before, recording.exposure[max(recording.exposure)])
        exposure = dict.fromkeys(range(before, after), held) | exposure | {after: held}
    recording = replace(
        recording, index=_extended(recording.index, new.recording.index), exposure=exposure
    )
    return replace(own, rows=rows, period=period, recording=recording), int(is_added.sum())


def _loss_steps(old: Inputs, new: Inputs) -> tuple[Step, Step]:
    grown = {name: _with_new_losses(cell, new.cells[name]) for name, cell in old.cells.items()}
    first = replace(old, cells={name: cell for name, (cell, _) in grown.items()})
    added = sum(count for _, count in grown.values())
    is_longer = any(c.rows and c.period != old.cells[n].period for n, c in first.cells.items())
    parts = [counted(added, "loss", "losses")] * bool(added) + ["a longer period"] * is_longer
    cells, revised, is_cut = {}, 0, False
    for name, cell in first.cells.items():
        wanted = new.cells[name]
        cells[name] = replace(cell, rows=wanted.rows, period=wanted.period)
        if cell.rows:
            revised += (
                compared(cell.rows, wanted.rows)[1] if wanted.rows else cell.rows.amounts.size
            )
            is_cut |= bool(wanted.rows) and cell.period != wanted.period
    later = [f"{revised:,} changed or removed"] * bool(revised) + ["a shorter period"] * is_cut
    second = Step("revised losses", replace(old, cells=cells), ", ".join(later))
    return Step("new losses", first, ", ".join(parts)), second


def _written(value: Any) -> str:
    if isinstance(value, float | int) and not isinstance(value, bool):
        return format_amount(value)
    return "the default" if value is None else str(value)


def _moves(before: Inputs, after: Inputs, value: Callable[[CellInputs], Any]) -> str:
    """Say from what to what something went in the cells that have losses or judgements."""
    pairs = {
        n: (value(c), value(after.cells[n]))
        for n, c in before.cells.items()
        if c.rows or c.judgements
    }
    texts = {
        n: f"{_written(x)} to {_written(y)}" if repr(x) != repr(y) else ""
        for n, (x, y) in pairs.items()
    }
    return (
        by_cell({n: text or "as it was" for n, text in texts.items()})
        if any(texts.values())
        else ""
    )


def _taking(own: Inputs, new: Inputs, *names: str, of_recording: bool = False) -> Inputs:
    """Take some inputs of every cell, or of its recording, from the new result."""
    cells = {}
    for name, cell in own.cells.items():
        source = new.cells[name].recording if of_recording else new.cells[name]
        values = {key: getattr(source, key) for key in names}
        cells[name] = replace(
            cell, **{"recording": replace(cell.recording, **values)} if of_recording else values
        )
    return replace(own, cells=cells)


def _differing(
    own: Inputs, new: Inputs, names: dict[str, str], *, of_recording: bool = False
) -> list[str]:
    def value(cell: CellInputs, key: str) -> Any:
        found = getattr(cell.recording if of_recording else cell, key)
        return sorted(map(repr, found.items())) if isinstance(found, dict) else found

    pairs = [
        (cell, new.cells[name]) for name, cell in own.cells.items() if cell.rows or not of_recording
    ]
    return [
        words
        for key, words in names.items()
        if any(value(x, key) != value(y, key) for x, y in pairs)
    ]


def _counts(cell: CellInputs) -> str:
    return cell.frequency + COURSES[cell.trend]


def steps_between(old: Inputs, new: Inputs) -> Iterator[Step]:
    """List the steps in their order. After the last, the inputs are the new ones."""
    old, new = _aligned(_renamed(old, new), new)
    yield from (of_losses := _loss_steps(old, new))
    now = of_losses[-1].inputs

    def step(name: str, inputs: Inputs, detail: str, refits: bool = True) -> Step:
        nonlocal now
        now = inputs
        return Step(name, inputs, detail, refits)

    parts = {"exposure": "exposure", "reported_from": "reporting limits", "rounded_to": "rounding"}
    detail = ", ".join(_differing(now, new, parts, of_recording=True))
    yield step("recording", _taking(now, new, *parts, of_recording=True), detail)
    parts = {"prices_of": "the year of the prices", "index": "the index"}
    detail = ", ".join(_differing(now, new, parts, of_recording=True))
    yield step("prices", _taking(now, new, *parts, of_recording=True), detail)
    yield step(
        "thresholds", _taking(now, new, "threshold"), _moves(now, new, lambda c: c.threshold)
    )
    is_bounded = ["upper_bound" in law_of(each.family).parameter_names for each in (old, new)]
    bounded = replace(_taking(now, new, "upper_bound"), shares_bound=new.shares_bound)
    if all(is_bounded):
        detail = _moves(now, new, lambda cell: cell.upper_bound)
        yield step(
            "upper bound",
            bounded,
            detail or "shared or not" * (now.shares_bound != new.shares_bound),
        )
    else:
        yield step("upper bound", now, "")
    detail = f"{old.family} to {new.family}" * (old.family != new.family)
    yield step("family", replace(bounded, family=new.family), detail)
    changes = _differing(now, new, {"priors": "priors", "judgements": "judgements"})
    changes += ["pooling"] * ((now.pooling, repr(now.spread)) != (new.pooling, repr(new.spread)))
    believed = _taking(now, new, "priors", "judgements", "is_judged", "owns_shape")
    believed = replace(believed, pooling=new.pooling, spread=new.spread)
    yield step("priors and judgements", believed, ", ".join(changes))
    if not (now.dependence and new.dependence):
        return
    yield step("frequency", _taking(now, new, "frequency", "trend"), _moves(now, new, _counts))
    kinds = now.dependence.kind, new.dependence.kind
    detail = "{} to {}".format(*kinds) if len(set(kinds)) > 1 else ""
    detail = detail or "the copula" * (
        kinds[0] == "student-t" and not _is_same_copula(now.dependence, new.dependence)
    )
    yield step("dependence", replace(now, dependence=new.dependence), detail, refits=False)
    detail = f"{len(now.layers)} to {counted(len(new.layers), 'layer')}"
    detail = detail if len(now.layers) != len(new.layers) else "other terms"
    terms = [{replace(layer, name="") for layer in each.layers} for each in (now, new)]
    yield step(
        "cover", replace(now, layers=new.layers), detail * (terms[0] != terms[1]), refits=False
    )
