"""The plain record of a capital study, and the figures that are read off it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayestail._arguments import Floats, child_seed
from bayestail._errors import InputError, unknown_choice
from bayestail._findings import Finding, worst_first
from bayestail.capital.aggregation.figures import AGGREGATION_CODES, Aggregation
from bayestail.capital.aggregation.layout import HEADLINE_CHANCE, PREFIXES
from bayestail.capital.checks.together import DEPENDENCE_CODES, check_independence
from bayestail.capital.model.dependence import Dependence
from bayestail.capital.model.estimation import COPULA_STREAM, Estimates
from bayestail.capital.model.plan import Plan
from bayestail.capital.model.stated import StatedCells
from bayestail.inference.bands import CredibleInterval, label, summarise
from bayestail.inference.options import Settings
from bayestail.inference.record import SAMPLE_DIMS, FitRecord
from bayestail.tails.law import TailLaw

_TOTALS = (*PREFIXES, "unexpected_loss", *(f"{p}_diversification_benefit" for p in ("var", "es")))


@dataclass(frozen=True, eq=False)
class CapitalRecord:
    """All that a capital result knows. `stored` is what its file held, if it was loaded."""

    source: Estimates | StatedCells
    dependence: Dependence
    settings: Settings
    posterior: xr.Dataset
    predictive: xr.Dataset
    grid_error: float
    findings: tuple[Finding, ...]
    stored: xr.DataTree | None = None

    @property
    def cells(self) -> tuple[str, ...]:
        """The names of the cells."""
        return tuple(map(str, self.posterior["cell"].values))

    @property
    def stated(self) -> StatedCells | None:
        """The published parameters, if the figures come from such and so have no bands."""
        return self.source if isinstance(self.source, StatedCells) else None

    @property
    def estimates(self) -> Estimates:
        """What was fitted."""
        if isinstance(self.source, StatedCells):
            raise InputError(
                "This result comes from stated parameters, so it has no losses or counts. Fit "
                "data instead."
            )
        return self.source

    @property
    def counted(self) -> Plan:
        """The plan, if it has counts of losses."""
        if not self.estimates.plan.observed:
            raise InputError(
                "These cells rest on judgements alone, so there are no losses to count."
            )
        return self.estimates.plan

    @property
    def prices_of(self) -> int | None:
        """The year whose prices the figures are in, if the losses are indexed."""
        return None if self.stated else self.estimates.plan.prices_of

    @property
    def fits(self) -> dict[str, FitRecord]:
        """The severity fit of each cell, if there are any."""
        return {} if self.stated else self.estimates.fits

    @property
    def judged_cells(self) -> list[str]:
        """The cells that have no losses, and rest on judgements."""
        return [name for name, fit in self.fits.items() if not fit.n_losses]

    @property
    def observed_fits(self) -> dict[str, FitRecord]:
        """The fits of the cells that have losses."""
        return {name: fit for name, fit in self.fits.items() if fit.n_losses}

    def marked(self, cell: str) -> str:
        """Name a cell for readers."""
        return f"{cell} (judged)" if cell in self.fits and not self.fits[cell].n_losses else cell

    @property
    def laws(self) -> dict[str, TailLaw]:
        """Each cell's law above its threshold."""
        return self.stated.laws() if self.stated else {n: f.law.tail for n, f in self.fits.items()}

    def exceedance_probability(self, amounts: Floats) -> Floats:
        """Give the chance that a year's total exceeds each amount, over (chain, draw, amount)."""
        seed = child_seed(self.settings.random_seed, COPULA_STREAM)
        year = Aggregation(self.source.cells(), self.settings.levels, self.dependence, seed)
        return year.exceedance_probability(amounts).reshape(
            *self.posterior["median_loss"].shape, -1
        )

    @cached_property
    def years_between_exceedances(self) -> dict[float, float]:
        """By level, how often a year exceeds the median VaR once the uncertainty is counted."""
        if HEADLINE_CHANCE in self.predictive:
            chances = self.predictive[HEADLINE_CHANCE].values
        else:  # a file of version 1 does not hold them
            medians = self.posterior["value_at_risk"].median(SAMPLE_DIMS).values
            chances = self.exceedance_probability(medians).mean(axis=(0, 1))
        with np.errstate(divide="ignore"):
            return dict(zip(self.settings.levels, (1 / chances).tolist(), strict=True))

    def _benefits(self, level: float, measure: str) -> Floats:
        """Split the median diversification benefit among the cells, on the basis of the shares."""
        at, prefix = self.posterior.sel(level=level), PREFIXES[measure]
        saved = at[f"standalone_{measure}"] - at[f"{prefix}_contribution"]
        with np.errstate(all="ignore"):
            shares = (saved / at[measure].where(at[measure] > 0)).mean(SAMPLE_DIMS).values
            parts = float(at[measure].median()) * shares
            gap = float(at[f"{prefix}_diversification_benefit"].median()) - parts.sum()
            return parts + (gap * np.abs(parts) / np.abs(parts).sum() if parts.any() else 0.0)

    def summary(self, interval: CredibleInterval) -> pd.DataFrame:
        """Tabulate the band and the predictive value of each total and contribution."""
        rows = {name: self.posterior[name].values for name in ("expected_loss", "median_loss")}
        predictive = {"expected_loss": float(rows["expected_loss"].mean())}
        averaged = self.predictive.assign(
            unexpected_loss=self.predictive["value_at_risk"] - predictive["expected_loss"]
        )
        places: list[tuple[str, dict[str, str]]] = [(name, {}) for name in _TOTALS]
        places += [(f"{p}_contribution", {"cell": c}) for p in ("var", "es") for c in self.cells]
        for name, cell in places:
            for level in self.settings.levels:
                row = label(name, *cell.values(), level)
                rows[row] = self.posterior[name].sel(cell | {"level": level}).values
                if name in averaged:
                    predictive[row] = float(averaged[name].sel(cell | {"level": level}))
        table = summarise(rows, interval)
        table.insert(3, "predictive", pd.Series(predictive))
        return table.rename_axis("annual")

    def allocation(self, level: float, measure: str, interval: CredibleInterval) -> pd.DataFrame:
        """Split VaR or ES among the cells."""
        if measure not in PREFIXES:
            raise unknown_choice("measure", measure, PREFIXES)
        if level not in self.settings.levels:
            raise unknown_choice("level", level, self.settings.levels)
        at = self.posterior.sel(level=level)
        prefix = PREFIXES[measure]
        # A draw whose total is 0 or infinite has no shares.
        shares = at[f"{prefix}_share"].values.reshape(-1, len(self.cells))
        shares = shares[~np.isnan(shares[:, 0])] if np.isfinite(shares).any() else shares
        total = float(at[measure].median())
        _, lower, upper = interval.band(shares[None])
        allocated = total * shares.mean(axis=0) if total else np.zeros(len(self.cells))
        medians = at[f"standalone_{measure}"].median(SAMPLE_DIMS).values
        has_shares = 0 < total < np.inf
        standalone = allocated + self._benefits(level, measure) if has_shares else medians
        columns = {
            "allocated": allocated,
            "share": shares.mean(axis=0),
            f"share_{interval.columns[1]}": lower,
            f"share_{interval.columns[2]}": upper,
            "predictive": self.predictive[f"{prefix}_contribution"].sel(level=level).values,
            "standalone": standalone,
            "standalone_median": medians,
        }
        if self.judged_cells:
            columns["rests_on_judgement"] = np.isin(self.cells, self.judged_cells)
        return pd.DataFrame(columns, index=pd.Index(self.cells, name="cell"))


def aggregate(
    source: Estimates | StatedCells,
    dependence: Dependence,
    settings: Settings,
    findings: Iterable[Finding],
    progressbar: bool,
) -> CapitalRecord:
    """Push every draw of the cells through the annual total. `findings` are of the estimates."""
    shape = (1, 1) if isinstance(source, StatedCells) else (settings.chains, settings.draws)
    seed = child_seed(settings.random_seed, COPULA_STREAM)
    year = Aggregation(source.cells(), settings.levels, dependence, seed, progressbar=progressbar)
    posterior = year.everything(dict(zip(SAMPLE_DIMS, shape, strict=True)))
    predictive = year.predictive()
    found = [each for each in findings if each.code not in (*AGGREGATION_CODES, *DEPENDENCE_CODES)]
    found += year.findings()
    if isinstance(source, Estimates) and dependence.kind == "independent":
        found += check_independence(source.plan)
    return CapitalRecord(
        source, dependence, settings, posterior, predictive, year.grid_error, worst_first(found)
    )
