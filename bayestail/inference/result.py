"""The result of fitting one sample of losses."""

import dataclasses
import json
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayestail._checks import Floats, as_count, as_floats, as_levels
from bayestail._display import Displayed, Overview
from bayestail._errors import InputError, unknown_choice, warn
from bayestail._files import PathLike
from bayestail._formatting import format_level, json_ready
from bayestail.inference import groups
from bayestail.inference.cautions import (
    distance_from_prior,
    model_cautions,
    sampling_cautions,
    second_opinion,
)
from bayestail.inference.fit_format import fit_attributes, priors_used, read_problem, read_settings
from bayestail.inference.fit_tables import fit_overview
from bayestail.inference.hidden_tail import hidden_tail
from bayestail.inference.intervals import Interval, summarise
from bayestail.inference.problem import Problem, checked
from bayestail.inference.sampling import sample
from bayestail.inference.settings import Draws, Settings
from bayestail.inference.storage import write_tree
from bayestail.inference.threshold_choice import settle
from bayestail.tails.law import TailLaw
from bayestail.tails.spliced import SplicedLaw

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PROBLEM_ARGUMENTS = ("losses", "threshold", "upper_bound", "family", "priors", "censored")


class Fit(Displayed):
    """The posterior of a tail, and the risk measures of one loss in every draw.

    Made by `bayestail.fit` or `bayestail.load`.

    Attributes
    ----------
    family, threshold, upper_bound, levels, random_seed
        As fitted. The threshold is an amount, however it was given.
    n_losses, n_exceedances
        The size of the sample, and of its part strictly above the threshold.
    warnings
        Reasons to distrust the result.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        draws: Draws,
        posterior: dict[str, Floats],
        warnings: tuple[str, ...],
    ) -> None:
        self._problem, self._settings = problem, settings
        self._draws, self._posterior = draws, posterior
        self.family = problem.law.family
        self.threshold = problem.threshold
        self.upper_bound = problem.upper_bound if problem.is_bounded else None
        self.levels = settings.levels
        self.random_seed = settings.random_seed
        self.n_losses = problem.losses.size
        self.n_exceedances = problem.exceedances.size
        self.warnings = warnings

    @cached_property
    def idata(self) -> xr.DataTree:
        """The draws and the data, as ArviZ expects them.

        `log_likelihood` and `posterior_predictive` are computed when they are first read.
        """
        # Copies, so that editing the tree cannot change what the fit reports.
        posterior = {name: values.copy() for name, values in self._posterior.items()}
        tree = groups.fit_groups(self._problem, self._settings, self._draws, posterior)
        root = xr.Dataset(attrs=fit_attributes(self._problem, self._settings, self.warnings))
        return xr.DataTree(root, {name: xr.DataTree(group) for name, group in tree.items()})

    @cached_property
    def model(self) -> Any:
        """The `pymc.Model` whose posterior this is."""
        from bayestail.inference.model import full_model

        return full_model(self._problem)

    @cached_property
    def _spliced(self) -> SplicedLaw:
        return groups.law_of_draws(self._problem, self._posterior)

    @property
    def law(self) -> TailLaw:
        """The law above the threshold, with parameters of shape (chain, draw)."""
        return self._spliced.tail

    @property
    def priors(self) -> dict[str, Any]:
        """The priors in force, defaults included, before any cut at a floor."""
        return priors_used(self._problem)

    @property
    def n_ties(self) -> int:
        """The number of losses equal to the threshold. They are not exceedances."""
        return int((self._problem.losses == self.threshold).sum())

    @property
    def prob_infinite_mean(self) -> float:
        """P(ξ ≥ 1): the probability that the mean would be infinite without a bound."""
        return float((self._posterior["xi"] >= 1).mean())

    @property
    def sample_mean(self) -> float:
        """The mean of all the losses, to set beside `expected_loss`."""
        return float(self._problem.losses.mean())

    @property
    def sample_tail_mean(self) -> float:
        """The mean of the exceedances, to set beside `shadow_mean`."""
        return float(self._problem.exceedances.mean()) if self.n_exceedances else np.nan

    @property
    def upper_bound_shift(self) -> float | None:
        """The largest gap between the prior and posterior CDF of H, or None if H is fixed."""
        prior = self._problem.priors.get("upper_bound")
        return distance_from_prior(prior, self._posterior["upper_bound"]) if prior else None

    def summary(self, ci_prob: float | None = None, ci_kind: str | None = None) -> pd.DataFrame:
        """Tabulate the median, credible interval, ESS and R-hat of every quantity.

        The interval defaults to ArviZ's `rcParams`; the names of the columns say which it is.
        """
        rows = {name: values for name, values in self._posterior.items() if values.ndim == 2}
        for name in ("value_at_risk", "expected_shortfall"):
            for index, level in enumerate(self.levels):
                rows[f"{name}[{format_level(level)}]"] = self._posterior[name][..., index]
        return summarise(rows, Interval.of(ci_prob, ci_kind))

    def _labelled(self, name: str, dim: str, labels: Floats, columns: list[Floats]) -> xr.DataArray:
        values = np.stack(columns, axis=-1)
        coords = {
            "chain": np.arange(values.shape[0]),
            "draw": np.arange(values.shape[1]),
            dim: labels,
        }
        return xr.DataArray(values, coords, tuple(coords), name)

    def _risk(self, name: str, index: int, levels: ArrayLike | None) -> xr.DataArray:
        chosen = as_levels(self.levels if levels is None else levels)
        return self._labelled(name, "level", chosen, [self._spliced.risk(p)[index] for p in chosen])

    def value_at_risk(self, levels: ArrayLike | None = None) -> xr.DataArray:
        """Compute quantiles of one loss, over (chain, draw, level)."""
        return self._risk("value_at_risk", 0, levels)

    def expected_shortfall(self, levels: ArrayLike | None = None) -> xr.DataArray:
        """Compute the mean of the worst 1 − level of losses, over (chain, draw, level)."""
        return self._risk("expected_shortfall", 1, levels)

    def exceedance_probability(self, amounts: ArrayLike) -> xr.DataArray:
        """Compute the probability that one loss exceeds each amount, over (chain, draw, amount)."""
        points = as_floats(amounts, "amounts").ravel()
        if not points.size or np.isnan(points).any():
            raise InputError("Give one or more amounts, none of them NaN.")
        return self._labelled(
            "exceedance_probability", "amount", points, [self._spliced.sf(x) for x in points]
        )

    def return_level(self, periods: ArrayLike) -> xr.DataArray:
        """Compute the loss exceeded once in `period` losses, over (chain, draw, period).

        A period counts losses, not years: for 50 years at 200 losses a year, give 10,000.
        """
        counts = as_floats(periods, "periods").ravel()
        if not counts.size or not np.all((counts > 1) & (counts < 1e13)):
            raise InputError(
                "A return period is a number of losses above 1 and below 1e13, such as 1000."
            )
        return self._labelled(
            "return_level", "period", counts, [self._spliced.risk(1 - 1 / m)[0] for m in counts]
        )

    def predictive(self, levels: ArrayLike | None = None) -> pd.DataFrame:
        """Compute VaR and ES of the posterior predictive law, a row for each level.

        That law averages over the draws, so each figure is one number that includes the
        uncertainty of the parameters.
        """
        chosen = as_levels(self.levels if levels is None else levels)
        return pd.DataFrame(
            [self._spliced.predictive_risk(level) for level in chosen],
            index=pd.Index(chosen, name="level"),
            columns=["value_at_risk", "expected_shortfall"],
        )

    def hidden_tail(self, horizons: ArrayLike | None = None) -> xr.Dataset:
        """Compute, for each draw, what lies above the largest loss so far.

        `hidden_share` is the part of the mean of all losses that comes from above it,
        `record_probability` the chance that one of the next `horizon` losses beats it, and
        `next_record_median` and `next_record_mean` describe the loss that does. The horizons
        default to a tenth of the sample's size, and all of it.
        """
        wanted = (
            [max(1, self.n_losses // 10), self.n_losses]
            if horizons is None
            else np.ravel(horizons).tolist()
        )
        return hidden_tail(
            self._spliced, self._problem.largest, [as_count(m, "A horizon") for m in wanted]
        )

    def hidden_summary(
        self,
        horizons: ArrayLike | None = None,
        ci_prob: float | None = None,
        ci_kind: str | None = None,
    ) -> pd.DataFrame:
        """Tabulate the bands of `hidden_tail`."""
        hidden = self.hidden_tail(horizons)
        rows = {str(name): values.values for name, values in hidden.items() if values.ndim == 2}
        for index, horizon in enumerate(hidden["horizon"].values):
            rows[f"record_probability[{horizon}]"] = hidden["record_probability"].values[..., index]
        return summarise(rows, Interval.of(ci_prob, ci_kind))

    def refit(self, *, progressbar: bool = True, **changes: Any) -> "Fit":
        """Fit again with some arguments of `bayestail.fit` changed.

        The threshold stays at its amount, and `priors` replaces only the priors that it names.
        A cell of a capital result is refitted by itself, without pooling.
        """
        settings = dataclasses.asdict(self._settings)
        for name in changes.keys() - {*settings, *_PROBLEM_ARGUMENTS}:
            raise unknown_choice("argument", name, [*_PROBLEM_ARGUMENTS, *settings])
        settings |= {name: changes.pop(name) for name in settings if name in changes}
        new = Settings.checked(**settings)
        problem = settle(
            self._problem.changed(**changes), changes.get("threshold"), new.random_seed
        )
        refitted = solve(checked(problem), new, progressbar)
        warn(refitted.warnings)
        return refitted

    def to_dict(self, ci_prob: float | None = None, ci_kind: str | None = None) -> dict[str, Any]:
        """Give the assumptions and the summary as values that `json.dumps` accepts."""
        interval = Interval.of(ci_prob, ci_kind)
        summary = self.summary(ci_prob, ci_kind)
        summary.columns = ["median", "lower", "upper", *summary.columns[3:]]
        facts = "family threshold n_losses n_exceedances n_ties random_seed prob_infinite_mean"
        facts += " sample_mean sample_tail_mean upper_bound_shift warnings"
        bound = self.upper_bound
        return json_ready(
            {name: getattr(self, name) for name in facts.split()}
            | {
                "upper_bound": bound if bound is None or isinstance(bound, float) else repr(bound),
                "priors": {name: repr(prior) for name, prior in self.priors.items()},
                "interval": dataclasses.asdict(interval),
                "summary": summary.to_dict("index"),
                "predictive": self.predictive().reset_index().to_dict("records"),
            }
        )

    def _stored(self, pointwise: bool = False) -> xr.DataTree:
        return (
            self.idata
            if pointwise
            else self.idata.drop_nodes(groups.POINTWISE_GROUPS, errors="ignore")
        )

    def save(self, path: PathLike, *, pointwise: bool = False) -> None:
        """Write the fit to one netCDF file.

        `pointwise` also stores `log_likelihood` and `posterior_predictive`, for readers who have
        ArviZ alone. They are large, and `bayestail.load` does not need them.
        """
        write_tree(self._stored(pointwise), path)

    def report(
        self,
        path: PathLike,
        *,
        title: str = "",
        units: str = "",
        rationale: str = "",
        sensitivity: Any = None,
        ci_prob: float | None = None,
        progressbar: bool = True,
    ) -> None:
        """Write the report as one HTML file or, if the path ends in .xlsx, its tables.

        `rationale` says why H is what it is. Without a `sensitivity` study, the sweep of H is
        run here.
        """
        from bayestail.report.writing import Extras, write_report

        write_report(self, path, Extras(title, units, rationale, sensitivity), ci_prob, progressbar)

    @classmethod
    def _restore(cls, tree: xr.DataTree) -> "Fit":
        problem, settings = read_problem(tree), read_settings(tree)
        posterior, statistics, log_prior = (
            {str(name): values.values.copy() for name, values in tree[group].data_vars.items()}
            for group in ("posterior", "sample_stats", "log_prior")
        )
        known = ("xi", "sigma", "tail_fraction", "upper_bound", "shadow_mean", "expected_loss")
        ours = {
            n: posterior[n]
            for n in (*known, "value_at_risk", "expected_shortfall")
            if n in posterior
        }
        draws = Draws({name: ours[name] for name in problem.priors}, statistics, log_prior)
        fit = cls(problem, settings, draws, ours, tuple(json.loads(tree.attrs["warnings"])))
        fit.idata = tree.copy()
        for name, group in groups.pointwise_groups(problem, ours, settings.random_seed).items():
            if name not in tree.children:
                fit.idata[name] = xr.DataTree(group)
        return fit

    def __getstate__(self) -> dict[str, Any]:
        # Results travel between processes, and a PyMC model is cheaper to rebuild than to send.
        return {name: value for name, value in vars(self).items() if name != "model"}

    def _overview(self) -> Overview:
        return fit_overview(self, Interval.of())

    def plot_tail(self, ci_prob: float | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the data, the apparent tail and the real tail on log-log axes, out to H."""
        from bayestail.plots.fit import plot_tail

        return plot_tail(self, Interval.of(ci_prob), ax)

    def plot_risk(self, ci_prob: float | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot VaR and ES against the level."""
        from bayestail.plots.fit import plot_risk

        return plot_risk(self, Interval.of(ci_prob), ax)

    def plot_qq(self, ci_prob: float | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the exceedances against the range in which the fit expects each of them."""
        from bayestail.plots.fit import plot_qq

        return plot_qq(self, Interval.of(ci_prob), ax)

    def plot_prior_posterior(self, ci_prob: float | None = None) -> "Figure":
        """Plot the prior and the posterior of each parameter."""
        from bayestail.plots.fit import plot_prior_posterior

        return plot_prior_posterior(self, Interval.of(ci_prob))

    def plot_hidden_tail(self, ci_prob: float | None = None) -> "Figure":
        """Plot the share of the mean above each amount, and the chance of a new record."""
        from bayestail.plots.fit import plot_hidden_tail

        return plot_hidden_tail(self, Interval.of(ci_prob))


def from_draws(problem: Problem, settings: Settings, draws: Draws) -> Fit:
    """Push draws through the risk measures and check them."""
    posterior = groups.with_tail_fraction(problem, draws.parameters, settings.random_seed)
    law = groups.law_of_draws(problem, posterior)
    posterior |= groups.risk_measures(law, settings.levels)
    cautions = (
        *sampling_cautions(draws),
        *second_opinion(problem, settings, draws),
        *model_cautions(problem, posterior),
    )
    fit = Fit(problem, settings, draws, posterior, cautions)
    fit._spliced = law
    return fit


def solve(
    problem: Problem, settings: Settings, progressbar: bool = False, *, quickly: bool = False
) -> Fit:
    """Fit a problem. Warnings are kept with the result but not raised."""
    return from_draws(problem, *sample(problem, settings, progressbar, quickly=quickly))
