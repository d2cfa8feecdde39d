"""From a result to the files of its report."""

from pathlib import Path
from typing import Any

import numpy as np

from bayestail._errors import InputError
from bayestail._files import PathLike, check_writable, replacing
from bayestail.capital.result import Capital
from bayestail.inference.intervals import Interval
from bayestail.inference.result import Fit
from bayestail.report.capital_report import capital_document
from bayestail.report.document import Document, Extras
from bayestail.report.fit_report import fit_document
from bayestail.report.page import render_page
from bayestail.report.workbook import render_workbook
from bayestail.sensitivity.result import Sensitivity
from bayestail.sensitivity.running import fingerprint, sensitivity_study

__all__ = ["Extras", "compose", "studies_for", "write_report"]


def _is_bounded(result: Fit | Capital) -> bool:
    if isinstance(result, Fit):
        return result._problem.is_bounded
    laws = (
        result._stated.laws().values()
        if result._stated
        else [fit.law for fit in result.fits.values()]
    )
    return all(np.isfinite(law.upper_bound).all() for law in laws)


def studies_for(
    result: Fit | Capital, given: Sensitivity | None, progressbar: bool, executor: Any = None
) -> list[Sensitivity]:
    """List the user's study, and last one with the sweep of H if the family has a bound."""
    if given is not None and (
        not isinstance(given, Sensitivity) or given.idata.attrs["subject"] != fingerprint(result)
    ):
        raise InputError(
            "The sensitivity study is not one of this result. Run bayestail.sensitivity_study on "
            "it."
        )
    studies = [] if given is None else [given]
    if _is_bounded(result) and not any(len(study._curve("upper_bound")) > 1 for study in studies):
        studies.append(
            sensitivity_study(
                result, parts=["upper_bound"], progressbar=progressbar, executor=executor
            )
        )
    return studies


def compose(
    result: Fit | Capital, extras: Extras, studies: list[Sensitivity], interval: Interval
) -> Document:
    """Put together the report on either kind of result."""
    if isinstance(result, Fit):
        return fit_document(result, extras, studies, interval)
    return capital_document(result, extras, studies, interval)


def write_report(
    result: Fit | Capital, path: PathLike, extras: Extras, ci_prob: float | None, progressbar: bool
) -> None:
    """Write the page or the workbook, as the path's ending says."""
    interval, suffix = Interval.of(ci_prob), Path(path).suffix.lower()
    if suffix not in (".html", ".htm", ".xlsx"):
        raise InputError(
            f"Cannot tell the format of {path}. End the name in .html or .xlsx; a browser prints "
            "the page to PDF."
        )
    check_writable(path)
    document = compose(
        result, extras, studies_for(result, extras.sensitivity, progressbar), interval
    )
    content = render_workbook(document) if suffix == ".xlsx" else render_page(document).encode()
    with replacing(path) as scratch:
        scratch.write_bytes(content)
