"""Running a study file."""

import hashlib
import json
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayestail._display import record_of
from bayestail._errors import InputError
from bayestail._files import PathLike, prepare_folder, replacing
from bayestail._findings import Finding, warn
from bayestail._formatting import json_ready
from bayestail._limits import LIMITS
from bayestail._options import offer
from bayestail.capital.aggregation.figures import DEFAULT_LEVELS, as_annual_levels
from bayestail.capital.allocation import allocate_capital
from bayestail.capital.cover.layer import Layer
from bayestail.capital.model.dependence import Dependence
from bayestail.capital.model.planning import per_cell
from bayestail.capital.model.stated import StatedCells
from bayestail.capital.record import aggregate
from bayestail.capital.result import Capital
from bayestail.data.period import as_day
from bayestail.inference.bands import CredibleInterval
from bayestail.inference.fit.fitting import fit
from bayestail.inference.fit.result import Fit
from bayestail.inference.options import Settings, TailOptions
from bayestail.inference.priors.judgement import Judgement
from bayestail.report.page import render_page
from bayestail.report.workbook import render_workbook
from bayestail.report.writing import Extras, compose, studies_for
from bayestail.sensitivity.options import Alternatives
from bayestail.sensitivity.result import Sensitivity
from bayestail.sensitivity.running import sensitivity_study
from bayestail.study.keys import parse_study
from bayestail.study.losses import losses_of, recording_of

OUTPUTS = ("results.nc", "summary.json", "report.html", "tables.xlsx", "sensitivity.nc")


def _correlation(pairs: Any, cells: list[str]) -> Any:
    """Complete a table of pairs, each of which need be given only once."""
    if not isinstance(pairs, dict):
        return pairs
    matrix = pd.DataFrame(float("nan"), cells, cells)
    for first, row in per_cell(pairs, cells, "correlation", {}).items():
        for second, value in per_cell(row, cells, "correlation", None).items():
            if value is not None:
                matrix.loc[first, second] = value
        matrix.loc[first, first] = row.get(first, 1.0)
    matrix = matrix.fillna(matrix.T)
    if missing := [pair for pair, value in matrix.stack().items() if pd.isna(value)]:
        raise InputError(
            f"The correlation of {' and '.join(map(repr, missing[0]))} is missing. Add it."
        )
    return matrix


def _from_parameters(study: Any) -> Capital:
    cells = study.cells or {}
    given = study.model.given() | (study.capital.given() if study.capital else {})
    used = ["family", "levels", *(option.name for option in offer(Dependence).options)]
    if unused := [name for name in given if name not in used]:
        raise InputError(
            f"With published parameters, {', '.join(unused)} would have no effect. Remove it."
        )
    bounds: dict[str, Any] = (
        per_cell(study.upper_bound.value, list(cells), "upper_bound") if study.upper_bound else {}
    )
    if any(isinstance(bound, str) for bound in bounds.values()):
        raise InputError(
            "With published parameters, H must be an amount. Vary it under [sensitivity]."
        )
    parameters = {name: cell.given() for name, cell in cells.items()}
    for name, bound in bounds.items():
        parameters[name]["upper_bound"] = bound
    given["correlation"] = _correlation(given.get("correlation"), list(cells))
    copula = offer(Dependence).build(given).checked(list(cells))
    levels = as_annual_levels(given.get("levels") or DEFAULT_LEVELS)
    caveat = "The parameters are taken as exact, so these figures carry no measure of uncertainty."
    exact = Finding("stated_parameters", caveat)
    stated = StatedCells(given.get("family", TailOptions.family), parameters)
    settings = Settings(levels, random_seed=study.seed).checked()
    record = aggregate(stated, copula, settings, [exact], progressbar=False)
    warn(record.findings)
    return Capital(record)


def _from_losses(study: Any, folder: Path, executor: Any, progressbar: bool) -> Fit | Capital:
    judgements = [Judgement(**each.given()) for each in study.judgements or ()]
    losses = losses_of(study, folder) if study.data else pd.DataFrame({"loss": []})
    arguments = study.model.given() | {"random_seed": study.seed, "progressbar": progressbar}
    arguments["recording"] = recording_of(study, folder, losses)
    arguments["judgements"] = judgements
    if study.upper_bound:
        arguments["upper_bound"] = study.upper_bound.value
    if study.capital is None and study.data:
        if study.data.group or any(
            isinstance(arguments.get(name), dict) for name in ("threshold", "upper_bound")
        ):
            raise InputError(
                "Groups and values by cell are for a capital study. Add a [capital] "
                "table, or remove them."
            )
        if "date" in losses:  # in time order, the report can look for a trend
            losses = losses.sort_values("date", kind="stable")
        return fit(losses, **arguments)
    if study.capital:
        groups = losses["group"].dropna().unique() if "group" in losses else []
        cells = sorted({*groups, *(each.cell for each in judgements if each.cell)})
        arguments |= study.capital.given("backtest_until", "backtest_rolling")
        arguments["correlation"] = _correlation(study.capital.correlation, cells)
    return allocate_capital(losses, executor=executor, **arguments)


def run_study(
    path: PathLike, out: PathLike, *, executor: Any = None, progressbar: bool = True
) -> Fit | Capital:
    """Run a study file, and write its results and its report into the folder `out`.

    The files are replaced only once all of them are ready, so a failed run leaves those of an
    earlier one as they were. `executor` is as in `bayestail.sensitivity_study`.
    """

    def say(step: str) -> None:
        if progressbar:
            print(step, file=sys.stderr, flush=True)

    try:
        with (file := Path(path).expanduser()).open("rb") as opened:
            content = opened.read(LIMITS["study"].most + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check the path, or start one with `bayestail "
            "init`."
        ) from None
    study = parse_study(content, file.name)
    interval, targets = CredibleInterval.of(study.ci_prob), prepare_folder(out, OUTPUTS)
    until = study.capital.backtest_until if study.capital else None
    if until is not None:
        as_day(until, "backtest_until", last=True)
    elif study.capital and study.capital.backtest_rolling:
        raise InputError("backtest_rolling needs a year to start from. Add backtest_until.")
    if study.sensitivity:
        Alternatives(**study.sensitivity.given())

    layers = [Layer(**each.given()) for each in study.layers or ()]

    if study.cells:
        say("Computing the annual loss.")
        result: Any = _from_parameters(study)
    else:
        say("Fitting; a new model takes up to a minute to compile.")
        result = _from_losses(study, file.parent, executor, progressbar)
    if layers:
        say("Taking off the cover.")
        result = result.net_of(layers, progressbar=progressbar)
    backtest = None
    if isinstance(result, Capital) and until is not None:
        say("Backtesting.")
        backtest = result.backtest(
            until, rolling=study.capital.backtest_rolling, progressbar=progressbar
        )
    say("Varying the assumptions.")
    asked = None
    if study.sensitivity:
        asked = sensitivity_study(
            result, **study.sensitivity.given(), executor=executor, progressbar=progressbar
        )
    keys = xr.Dataset(attrs={"study": study.model_dump_json(exclude_unset=True)})
    record = replace(record_of(result), stored=xr.DataTree(keys))
    result = type(result)(record)
    studies = studies_for(record, asked, progressbar, executor)

    say("Writing the report.")
    rationale = study.upper_bound.rationale if study.upper_bound else ""
    extras = Extras(
        study.title, study.units, rationale, asked, backtest, hashlib.sha256(content).hexdigest()
    )
    document = compose(record, extras, studies, interval)
    summary = {"title": study.title, "units": study.units, "upper_bound_rationale": rationale}
    summary |= result.to_dict(interval.prob)
    if studies:
        summary["sensitivity"] = Sensitivity(studies[0]).to_dict(interval.prob)
    if backtest:
        summary["backtest"] = json_ready(
            {"years": backtest.table.to_dict("index"), "warnings": backtest.warnings}
        )
    with ExitStack() as stack:
        written = targets if studies else targets[:-1]
        scratches = [stack.enter_context(replacing(target)) for target in written]
        results, numbers, page, tables, *variations = scratches
        result.save(results)
        numbers.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        page.write_bytes(render_page(document).encode())
        tables.write_bytes(render_workbook(document))
        for scratch in variations:
            Sensitivity(studies[0]).save(scratch)
    if not studies:  # one left by an earlier run would pass for this run's
        targets[-1].unlink(missing_ok=True)
    say(f"Wrote {targets[2]} and the files beside it.")
    return result
