"""The result of a sensitivity study."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayestail._checks import Floats
from bayestail._display import Displayed, Overview, Table
from bayestail._errors import InputError, unknown_choice
from bayestail._files import PathLike
from bayestail._formatting import counted, json_ready
from bayestail.capital.aggregation import DEFAULT_TOLERANCE
from bayestail.inference.fit_format import read_settings
from bayestail.inference.intervals import Interval
from bayestail.inference.storage import write_tree
from bayestail.sensitivity import findings
from bayestail.sensitivity.power_scaling import SENSITIVE_FROM
from bayestail.sensitivity.scenarios import BASELINE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A change counts as real from this many standard errors: one false alarm in eighty.
_SIGNIFICANT = 2.5


class Sensitivity(Displayed):
    """The risk measures under every scenario. Made by `bayestail.sensitivity_study` or `load`.

    Attributes
    ----------
    idata
        `posterior` holds the draws by scenario and measure, `scenarios` the table of that name,
        and `power_scaling` and `fragility` the results of those parts.
    scenarios
        A row for each scenario: its topic, how it was computed, its Pareto k and scores where it
        has them, its warnings, and the `reason` if it could not run.
    measures, headline, levels
        The names of the measures, the one that is used when none is named, and their levels.
        Under another threshold, the shadow mean is still the mean above the baseline's.
    """

    def __init__(self, idata: xr.DataTree) -> None:
        self.idata = idata
        self.scenarios = idata["scenarios"].dataset.to_dataframe()
        self.measures = tuple(map(str, idata["posterior"].dataset["measure"].values))
        self.headline, self.levels = str(idata.attrs["headline"]), read_settings(idata).levels
        self._is_annual, self._values = (
            bool(idata.attrs["is_annual"]),
            idata["posterior"].dataset["value"].values,
        )
        self._has_bands = self._values[0, 0].size > 1

    def _measure(self, measure: str | None) -> str:
        if measure is not None and measure not in self.measures:
            raise unknown_choice("measure", measure, self.measures)
        return measure or self.headline

    @cached_property
    def _changes(self) -> dict[str, Floats]:
        """By scenario and measure: the median, its Monte Carlo error, and its change."""
        ordered = np.sort(self._values.reshape(*self._values.shape[:2], -1), axis=-1)
        size = ordered.shape[-1]
        median = (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2
        # The median's rank has a standard deviation of √n/2; the slope is taken over two of them.
        reach = np.minimum(
            np.sqrt(size / self.scenarios["efficiency"].to_numpy()).astype(int), (size - 1) // 2
        )[:, None, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            error = (
                np.take_along_axis(ordered, size // 2 + reach, -1)
                - np.take_along_axis(ordered, size // 2 - reach, -1)
            )[..., 0] / 4
            difference = np.where(median == median[0], 0.0, median - median[0])
            noise = _SIGNIFICANT * np.hypot(
                error, error[0]
            ) + self._is_annual * DEFAULT_TOLERANCE * np.abs(median[0])
            within = (difference == 0) | (np.isfinite(difference) & (np.abs(difference) <= noise))
            return {
                "median": median,
                "change": difference / np.abs(median[0]),
                "mcse": error,
                "within_mc_error": within,
            }

    def _medians(self, measure: str) -> pd.Series:
        return pd.Series(
            self._changes["median"][:, self.measures.index(measure)], self.scenarios.index
        )

    def summary(self, ci_prob: float | None = None, ci_kind: str | None = None) -> pd.DataFrame:
        """Tabulate each scenario and measure: the band, and the relative `change` of the median.

        `within_mc_error` marks changes that the sampling could have made by itself. A scenario
        that could not run has a `reason` instead of numbers.
        """
        interval, count = Interval.of(ci_prob, ci_kind), len(self.measures)
        bands = np.stack(
            [interval.band(np.moveaxis(values, 0, -1)) for values in self._values], axis=1
        )
        columns: dict[str, Any] = {
            "topic": self.scenarios["topic"].to_numpy().repeat(count),
            "scenario": self.scenarios.index.repeat(count),
            "measure": np.tile(self.measures, len(self.scenarios)),
        }
        columns |= {name: band.ravel() for name, band in zip(interval.columns, bands, strict=True)}
        columns |= {
            name: self._changes[name].ravel() for name in ("change", "mcse", "within_mc_error")
        }
        return pd.DataFrame(columns | {"reason": self.scenarios["reason"].to_numpy().repeat(count)})

    def ranking(self, measure: str | None = None) -> pd.DataFrame:
        """Rank the assumptions by the ratio of the highest median to the lowest, baseline included.

        The order depends on the alternatives that were tried. Infinite medians are left out.
        """
        column = self.measures.index(self._measure(measure))
        table = self.scenarios[["topic"]].assign(
            **{name: values[:, column] for name, values in self._changes.items()}
        )
        table, rows = table[np.isfinite(table["median"]) & np.isfinite(table["change"])], {}
        for topic in findings.TOPIC_NAMES:
            if (table["topic"] == topic).any():
                own = table[table["topic"].isin([BASELINE, topic])]
                low, high = own["median"].idxmin(), own["median"].idxmax()
                rows[topic] = [
                    *own.loc[[low, high], "median"],
                    *own.loc[[low, high], "change"],
                    low,
                    high,
                    own["within_mc_error"].all(),
                ]
        names = [
            "lowest",
            "highest",
            "lowest_change",
            "highest_change",
            "lowest_scenario",
            "highest_scenario",
            "within_mc_error",
        ]
        ranked = pd.DataFrame(
            list(rows.values()), pd.Index(list(rows), name="topic"), names
        ).astype({"within_mc_error": bool})
        spread = (1 + ranked["highest_change"]) / (1 + ranked["lowest_change"]).clip(lower=1e-12)
        return ranked.loc[spread.sort_values(ascending=False, kind="stable").index]

    def _curve(self, topic: str) -> pd.Series:
        """Give the setting of each scenario of a topic that ran, in order, baseline included."""
        table = self.scenarios
        settings = table.loc[
            (table["topic"] == topic) & (table["reason"] == ""), "setting"
        ].dropna()
        own = float(self.idata.attrs["upper_bound" if topic == "upper_bound" else "n_exceedances"])
        if np.isfinite(own) and not np.isclose(settings, own, rtol=1e-9).any():
            settings[BASELINE] = own
        return settings.drop_duplicates().sort_values()

    def elasticity(self, measure: str | None = None) -> float:
        """Give d log(median)/d log H at the baseline, from its neighbours in the sweep of H."""
        bounds = self._curve("upper_bound")
        with np.errstate(all="ignore"):
            x, y = (
                np.log(bounds.to_numpy()),
                np.log(self._medians(self._measure(measure))[bounds.index].to_numpy()),
            )
            return (
                float(np.interp(np.log(self.idata.attrs["upper_bound"]), x, np.gradient(y, x)))
                if x.size > 1
                else np.nan
            )

    @property
    def recommended_threshold(self) -> float | str | None:
        """The amount or percentile that cross-validation favours.

        It is None if no thresholds were compared, or if a capital result's own are the best.
        """
        weights = self.scenarios["validation_weight"].dropna()
        best = self.scenarios.loc[weights.idxmax(), "threshold"] if len(weights) else ""
        return best if best.endswith("%") else float(best) if best else None

    def _group(self, name: str) -> xr.Dataset:
        if name not in self.idata.children:
            raise InputError(f"This study did not run the part {name!r}. Add it to parts.")
        return self.idata[name].dataset

    def power_scaling(self) -> pd.DataFrame:
        """Tabulate ArviZ's sensitivity of each parameter to the prior and to the likelihood.

        Sensitivity to both suggests a `conflict` between them.
        """
        table = self._group("power_scaling")["sensitivity"].to_pandas()
        return table.assign(conflict=(table >= SENSITIVE_FROM).all(axis=1))

    def fragility(self, ci_prob: float | None = None, ci_kind: str | None = None) -> pd.DataFrame:
        """Tabulate the convexity (ES(θ + δ) + ES(θ − δ))/(2·ES(θ)) − 1 over the draws."""
        interval = Interval.of(ci_prob, ci_kind)
        draws = self._group("fragility")["convexity"].stack(row=("parameter", "measure"))
        table = pd.DataFrame(
            interval.band(draws.values).T, draws["row"].to_index(), interval.columns
        )
        return table.assign(
            prob_convex=(draws > 0)
            .where(draws.notnull())
            .mean(("chain", "draw"), skipna=False)
            .values
        )

    def findings(self, measure: str | None = None) -> list[str]:
        """Say in a few sentences which assumptions matter, and by how much."""
        return findings.sentences(self, self._measure(measure))

    def _conflicts(self) -> list[str]:
        messages = []
        if "power_scaling" in self.idata.children:
            table = self.power_scaling()
            if conflicts := list(table.index[table["conflict"]]):
                messages.append(
                    f"The prior and the data may conflict about {', '.join(conflicts)}: the "
                    "posterior moves with the weight of each. Check that the prior says what you "
                    "believe."
                )
        return messages

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Conflicts between prior and data, and the scenarios that could not run or converge."""
        messages = self._conflicts()
        reasons = self.scenarios["reason"]
        messages += [
            f"The scenario {name!r} could not run. {reason}"
            for name, reason in reasons.items()
            if reason
        ]
        troubled = self.scenarios["warnings"].drop(BASELINE).str.contains("divergence|R-hat")
        if troubled.any():
            messages.append(
                f"The chains of {counted(int(troubled.sum()), 'scenario')}, such as "
                f"{troubled.idxmax()!r}, diverged or disagree, so those figures are rough. Raise "
                "draws."
            )
        return tuple(messages)

    def to_dict(self, ci_prob: float | None = None, ci_kind: str | None = None) -> dict[str, Any]:
        """Give the findings and the summary as values that `json.dumps` accepts."""
        interval = Interval.of(ci_prob, ci_kind)
        summary = self.summary(ci_prob, ci_kind).rename(
            columns=dict(zip(interval.columns[1:], ("lower", "upper"), strict=True))
        )
        return json_ready(
            {
                "headline": self.headline,
                "recommended_threshold": self.recommended_threshold,
                "findings": self.findings(),
                "ranking": self.ranking().to_dict("index"),
                "interval": dataclasses.asdict(interval),
                "summary": summary.to_dict("records"),
                "warnings": self.warnings,
            }
        )

    def save(self, path: PathLike) -> None:
        """Write the study to one netCDF file."""
        write_tree(self.idata, path)

    @classmethod
    def _restore(cls, tree: xr.DataTree) -> "Sensitivity":
        return cls(tree)

    def _overview(self) -> Overview:
        blocks: list[str | Table] = [
            " ".join(self.findings()),
            findings.scenario_table(self, Interval.of(), self.headline),
        ]
        return Overview("Sensitivity study", blocks, self.warnings)

    def plot_tornado(self, measure: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the range of a measure's median under each assumption, widest first."""
        from bayestail.plots.sensitivity import plot_tornado

        return plot_tornado(self, self._measure(measure), ax)

    def plot_curve(
        self,
        topic: str = "upper_bound",
        measure: str | None = None,
        ci_prob: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot a measure's band along the sweep of "upper_bound" or of "threshold"."""
        from bayestail.plots.sensitivity import plot_curve

        return plot_curve(self, topic, self._measure(measure), Interval.of(ci_prob), ax)

    def plot_scenarios(self, measure: str | None = None, ci_prob: float | None = None) -> "Figure":
        """Plot a measure's band under every scenario, the prior predictive among them."""
        from bayestail.plots.sensitivity import plot_scenarios

        return plot_scenarios(self, self._measure(measure), Interval.of(ci_prob))
