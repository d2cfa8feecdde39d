"""The checks that run with every capital study."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from bayestail._findings import Finding, judged, shared_out
from bayestail.capital.checks.counts import check_counts
from bayestail.capital.checks.periods import check_periods
from bayestail.capital.checks.together import cells_per_event
from bayestail.capital.model.estimation import Estimates
from bayestail.capital.model.plan import THIN_CELL, Plan
from bayestail.inference.checks.model_checks import BOUND_CODES
from bayestail.inference.checks.prior_conflict import check_pooled_prior
from bayestail.inference.checks.sampling_checks import SAMPLING_CODES
from bayestail.inference.checks.size_drift import check_size_drift
from bayestail.inference.checks.tail_fit import check_tails_together
from bayestail.inference.problem.threshold import ENOUGH_EXCEEDANCES
from bayestail.inference.record import FitRecord


def _thin_cells(plan: Plan, fits: Mapping[str, FitRecord]) -> Finding:
    counts = {name: fit.n_exceedances for name, fit in fits.items()}
    few = [f"{name} ({count})" for name, count in counts.items() if count < ENOUGH_EXCEEDANCES]
    support = "the other cells, through the pooled shape" if plan.is_pooled else "the priors"
    listed = ", ".join(few[:8]) + (f" and {len(few) - 8} more cells" if len(few) > 8 else "")
    message = f"Few exceedances: {listed}. These tails lean on {support}."
    if plan.is_pooled and plan.pooling == "auto":
        message += f" Pooling was chosen because a cell has under {THIN_CELL}."
    return judged("few_exceedances", few, message, min(counts.values()))


def of_fits(plan: Plan, fits: Mapping[str, FitRecord]) -> Iterator[Finding]:
    """Gather what the cells' fits found, each thing once."""
    # What holds for the whole book is taken from the cell whose largest loss limits a shared H.
    top = max(fits.values(), key=lambda fit: fit.problem.largest)
    of_book = {"reading", *(SAMPLING_CODES if plan.joint else ())}
    of_book |= set(BOUND_CODES if plan.shares_bound else ())
    yield from (finding for finding in top.findings if finding.code in of_book)
    yield _thin_cells(plan, fits)
    for name, fit in fits.items():
        for finding in fit.findings:
            if finding.code not in {*of_book, "few_exceedances"}:
                yield replace(finding, cell=name if len(fits) > 1 else "")


def check_estimates(estimates: Estimates) -> list[Finding]:
    """Run every check that does not depend on how the cells are added up."""
    plan, fits = estimates.plan, estimates.fits
    findings = [*of_fits(plan, fits), *check_periods(plan), *check_counts(plan, fits)]
    if len(fits) > 1:
        # The parts of one event are no independent evidence.
        copies = cells_per_event(plan)
        findings += check_tails_together(fits.values(), copies)
        findings += check_size_drift(fits.values(), copies)
    if plan.joint:
        findings += check_pooled_prior(plan.joint, estimates.shared)
    return shared_out(findings)
