"""A fit in words and tables."""

from typing import TYPE_CHECKING

import numpy as np

from bayestail._display import Amount, Entry, Fixed, Overview, SmallShare, Table
from bayestail._formatting import counted, format_amount, format_level, format_share
from bayestail.inference.intervals import Interval
from bayestail.inference.priors import Prior

if TYPE_CHECKING:
    from bayestail.inference.result import Fit

MEASURE_NAMES = {
    "xi": "Shape ξ",
    "sigma": "Scale σ",
    "tail_fraction": "Tail fraction",
    "upper_bound": "Upper bound H",
    "shadow_mean": "Shadow mean",
    "expected_loss": "Mean of all losses",
    "value_at_risk": "VaR",
    "expected_shortfall": "ES",
}


def measure_name(measure: str, level: float = np.nan) -> str:
    """Name a measure for readers."""
    name = MEASURE_NAMES.get(measure) or measure.replace("_", " ").capitalize()
    return name if np.isnan(level) else f"{name} {format_level(level)}"


def shown(measure: str, value: float) -> Entry:
    """Choose how a value of this measure is written."""
    if measure == "xi":
        return Fixed(value)
    return SmallShare(value) if measure == "tail_fraction" else Amount(value)


def describe_bound(fit: "Fit") -> str:
    """Say what the fit assumes about H."""
    if not fit._problem.is_bounded:
        return "no upper bound"
    if isinstance(fit.upper_bound, float):
        return f"H = {format_amount(fit.upper_bound)}"
    if isinstance(fit.upper_bound, Prior) and fit.upper_bound.distribution == "Between":
        lower, upper, prob = fit.upper_bound.parameters.values()
        return (
            f"H between {format_amount(lower)} and {format_amount(upper)} with probability "
            f"{format_level(prob)}"
        )
    return f"H ~ {fit.upper_bound:.4g}"


def describe_data(fit: "Fit") -> str:
    """Say which losses were fitted."""
    censored = int(fit._problem.is_limit.sum())
    parts = [
        f"{fit.n_exceedances:,} of {fit.n_losses:,} losses exceed the threshold "
        f"{format_amount(fit.threshold)}"
    ]
    if censored:
        parts.append(f"{censored:,} of them censored")
    if fit.n_ties:
        parts.append(f"{counted(fit.n_ties, 'tie')} at the threshold counted as below it")
    return "; ".join(parts) + "."


def parameter_table(fit: "Fit", interval: Interval) -> Table:
    """Tabulate the parameters with their priors and convergence."""
    summary, priors = fit.summary(interval.prob, interval.kind), fit.priors
    rows = [
        [
            measure_name(name),
            *(shown(name, value) for value in summary.loc[name, interval.columns]),
            Fixed(summary.loc[name, "r_hat"], 3),
            Fixed(summary.loc[name, "ess_bulk"], 0),
            format(priors[name], ".3g") if name in priors else "",
        ]
        for name in ("xi", "sigma", "tail_fraction", "upper_bound")
        if name in summary.index
    ]
    return Table(
        f"Parameters, with the {interval}", ["", *interval.headings, "R-hat", "ESS", "Prior"], rows
    )


def risk_table(fit: "Fit", interval: Interval) -> Table:
    """Tabulate the risk measures beside the predictive figures and the sample means."""
    posterior, predictive = fit._posterior, fit.predictive()
    rows: list[list[Entry]] = [
        [
            measure_name(name),
            *map(Amount, interval.band(posterior[name])),
            Amount(posterior[name].mean()),
            Amount(sample),
        ]
        for name, sample in (
            ("shadow_mean", fit.sample_tail_mean),
            ("expected_loss", fit.sample_mean),
        )
    ]
    for index, level in enumerate(fit.levels):
        for name in ("value_at_risk", "expected_shortfall"):
            band = map(Amount, interval.band(posterior[name][..., index]))
            rows.append(
                [measure_name(name, level), *band, Amount(predictive[name].iloc[index]), ""]
            )
    note = (
        "The shadow mean is the mean of a loss above the threshold. Predictive figures fold in the "
        "uncertainty of the parameters."
    )
    if empirical := [p for p in fit.levels if 1 - p > np.median(posterior["tail_fraction"]) * 1.1]:
        note += (
            f" VaR at {', '.join(map(format_level, empirical))} lies below the threshold, where "
            "the sample is taken as exact, so its band is too narrow."
        )
    title = f"Risk of one loss (not annual), with the {interval}"
    return Table(title, ["", *interval.headings, "Predictive", "Sample"], rows, note)


def findings(fit: "Fit") -> str:
    """Say how heavy the tail is and what the sample hides."""
    shadow = float(np.median(fit._posterior["shadow_mean"]))
    ratio = shadow / fit.sample_tail_mean
    text = (
        f"P(ξ ≥ 1) is {format_share(np.clip(fit.prob_infinite_mean, 1e-9, 1 - 1e-9))}: the "
        "probability that the mean would be infinite without a bound."
    )
    if np.isfinite(ratio):
        text += (
            f" The median shadow mean is {ratio:,.2f} times the sample mean above the threshold."
        )
    if fit.upper_bound_shift is not None:
        text += f" The data moved H {format_share(fit.upper_bound_shift)} from its prior."
    return text


def describe_sampling(fit: "Fit") -> str:
    """Say how the draws were made."""
    settings = fit._settings
    how = f"{settings.chains * settings.draws:,} independent draws"
    if settings.sampler == "nuts":
        divergences = counted(int(fit._draws.statistics["diverging"].sum()), "divergence")
        how = (
            f"NUTS, {counted(settings.chains, 'chain')} of {settings.draws:,} draws, {divergences}"
        )
    return f"{how}, seed {settings.random_seed}."


def fit_overview(fit: "Fit", interval: Interval) -> Overview:
    """Put together what a fit prints."""
    blocks: list[str | Table] = [
        f"{describe_data(fit)} {describe_sampling(fit)}",
        parameter_table(fit, interval),
        risk_table(fit, interval),
        findings(fit),
    ]
    return Overview(f"Fit of the {fit.family} family, {describe_bound(fit)}", blocks, fit.warnings)
