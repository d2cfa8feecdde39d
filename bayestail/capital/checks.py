"""Reasons to distrust the estimates of a capital study."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from bayestail._findings import Finding, judged
from bayestail.capital.model.plan import THIN_CELL, Plan
from bayestail.inference.checks.model_checks import BOUND_CODES
from bayestail.inference.checks.sampling_checks import SAMPLING_CODES
from bayestail.inference.problem.threshold import ENOUGH_EXCEEDANCES
from bayestail.inference.record import FitRecord


def _thin_cells(plan: Plan, fits: Mapping[str, FitRecord]) -> Finding:
    counts = {name: fit.n_exceedances for name, fit in fits.items()}
    few = [f"{name} ({count})" for name, count in counts.items() if count < ENOUGH_EXCEEDANCES]
    support = "the other cells, through the pooled shape" if plan.is_pooled else "the priors"
    message = f"Few exceedances: {', '.join(few)}. These tails lean on {support}."
    if plan.is_pooled and plan.pooling == "auto":
        message += f" Pooling was chosen because a cell has under {THIN_CELL}."
    return judged("few_exceedances", few, message, min(counts.values()))


def check_estimates(plan: Plan, fits: Mapping[str, FitRecord]) -> Iterator[Finding]:
    """Gather what the cells' fits found, each thing once, and check the counts."""
    # What holds for the whole book is taken from the cell whose largest loss limits a shared H.
    top = max(fits.values(), key=lambda fit: fit.problem.largest)
    of_book = {"reading", *(SAMPLING_CODES if plan.joint else ())}
    of_book |= set(BOUND_CODES if plan.shares_bound else ())
    yield from (finding for finding in top.findings if finding.code in of_book)
    yield _thin_cells(plan, fits)
    message = f"The losses cover only {plan.period}, too little to show how much years differ."
    yield judged("short_period", plan.period.years < 3, message, plan.period.years)
    for name, fit in fits.items():
        for finding in (*fit.findings, *plan.counts[name].findings()):
            if finding.code not in {*of_book, "few_exceedances"}:
                yield replace(finding, cell=name if len(fits) > 1 else "")
