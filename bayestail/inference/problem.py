"""What is to be fitted: the losses, the family and the priors, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayestail._checks import Floats, Mask, as_losses, as_number
from bayestail._errors import InputError, unknown_choice
from bayestail._formatting import counted, format_amount
from bayestail.data.provenance import provenance_of
from bayestail.inference.priors import Prior, SampledPrior, as_prior
from bayestail.inference.restricted import RestrictedPrior, log_normal_between, normal_between
from bayestail.inference.threshold import Threshold, resolve_threshold
from bayestail.tails.families import law_of
from bayestail.tails.formulas import Formulas
from bayestail.tails.law import TailLaw

type AnyPrior = Prior | SampledPrior

FEWEST_EXCEEDANCES = 5
# The dual likelihood is unbounded as H falls to the largest loss, so H's prior starts above it.
BOUND_MARGIN = 1.01
DEFAULT_XI = Prior("Normal", mu=0.5, sigma=1.5)
DEFAULT_LOG_SIGMA_SPREAD = 2.5
DEFAULT_TAIL_FRACTION = Prior("Beta", alpha=0.5, beta=0.5)


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that determines a posterior.

    `stated_priors` holds only what the user gave, so that the defaults follow the data when
    the threshold or the sample changes. `pinned_priors` overrides both, for this problem only:
    a saved fit keeps the priors it was made with, and a cell keeps those of its joint model.
    The powers serve power-scaling, which takes the priors of σ and H on the log scale.
    """

    losses: Floats
    censored: Mask
    threshold: float
    law: type[TailLaw]
    upper_bound: float | AnyPrior | None
    stated_priors: Mapping[str, AnyPrior]
    pinned_priors: Mapping[str, AnyPrior] = field(default_factory=dict)
    provenance: Mapping[str, Any] = field(default_factory=dict)
    prior_power: float = 1.0
    likelihood_power: float = 1.0

    @cached_property
    def exceedances(self) -> Floats:
        """The losses above the threshold, in their original order."""
        return self.losses[self.losses > self.threshold]

    @cached_property
    def body(self) -> Floats:
        """The other losses, sorted."""
        body = self.losses[self.losses <= self.threshold]
        body.sort()
        return body

    @cached_property
    def largest(self) -> float:
        """The largest loss, or the threshold if that is higher."""
        return float(self.exceedances.max(initial=self.threshold))

    @cached_property
    def is_limit(self) -> Mask:
        """Which exceedances are known only to have reached their amount."""
        marked = self.censored[self.losses > self.threshold]
        if self.law.atom_at_bound and isinstance(self.upper_bound, float):
            return marked | (self.exceedances == self.upper_bound)
        return marked

    @cached_property
    def median_excess(self) -> float:
        """The typical size of an excess, which sets the units of the defaults."""
        return float(np.median(self.exceedances)) - self.threshold

    @property
    def is_part_of_joint_model(self) -> bool:
        """Whether a prior comes from pooling with other cells, or from sharing their H."""
        own = [*self.stated_priors.values(), self.upper_bound]
        return any(
            isinstance(prior, SampledPrior) and prior not in own
            for prior in self.pinned_priors.values()
        )

    @property
    def is_bounded(self) -> bool:
        """Whether the family has an upper bound."""
        return "upper_bound" in self.law.parameter_names

    @cached_property
    def constants(self) -> dict[str, float]:
        """The parameters of the law that are not sampled."""
        if self.is_bounded and isinstance(self.upper_bound, float):
            return {"threshold": self.threshold, "upper_bound": self.upper_bound}
        return {"threshold": self.threshold}

    @cached_property
    def priors(self) -> dict[str, RestrictedPrior]:
        """The priors of the sampled parameters. The range of each may depend on those before."""
        priors, given = {}, {**self.stated_priors, **self.pinned_priors}
        if self.is_bounded and isinstance(self.upper_bound, Prior | SampledPrior):
            bound = given.get("upper_bound", self.upper_bound)
            priors["upper_bound"] = _positive(bound, BOUND_MARGIN * self.largest)
        if "sigma" in self.law.parameter_names:
            sigma = given.get("sigma") or Prior(
                "LogNormal", mu=math.log(self.median_excess), sigma=DEFAULT_LOG_SIGMA_SPREAD
            )
            priors["sigma"] = _positive(sigma, 0.0)
        xi = given.get("xi", DEFAULT_XI)
        if isinstance(xi, Prior) and xi.distribution == "Between":
            xi = normal_between(**xi.parameters, floor=self.law.xi_floor)
        return priors | {"xi": RestrictedPrior(xi, self.law.xi_floor)}

    @property
    def tail_fraction_prior(self) -> Prior:
        """The Beta prior of the tail fraction."""
        given = {**self.stated_priors, **self.pinned_priors}
        prior = given.get("tail_fraction", DEFAULT_TAIL_FRACTION)
        if not isinstance(prior, Prior) or prior.distribution != "Beta":
            raise InputError("The prior of tail_fraction must be a Beta, such as 'Beta(2, 38)'.")
        return prior

    @property
    def tail_fraction_posterior(self) -> tuple[float, float] | None:
        """The parameters of the conjugate Beta, or None if every loss is in the tail."""
        alpha, beta = self.tail_fraction_prior.parameters.values()
        count = self.exceedances.size
        return (
            (alpha + count, beta + self.losses.size - count) if count < self.losses.size else None
        )

    def formulas(self, **sampled: Any) -> Formulas:
        """Give the law's formulas at these values of the sampled parameters."""
        values = self.constants | sampled
        return self.law.formulas_of(np, **{name: values[name] for name in self.law.parameter_names})

    def log_likelihood(self, rows: slice = slice(None), /, **sampled: Floats) -> Floats:
        """Compute the log-likelihood of each exceedance, or of some, along a new last axis."""
        losses, is_limit = self.exceedances[rows], self.is_limit[rows]
        formulas = self.formulas(**{name: value[..., None] for name, value in sampled.items()})
        with np.errstate(all="ignore"):
            pointwise = formulas.logpdf(losses)
            if is_limit.any():
                pointwise[..., is_limit] = formulas.log_reach(losses[is_limit])
        return pointwise

    def changed(self, **changes: Any) -> "Problem":
        """Describe the problem again with some of the arguments of `describe` changed.

        Priors replace only those of the same name, and None restores a default.
        """
        law = law_of(changes.get("family", self.law.family))
        applicable = (*law.parameter_names, "tail_fraction")
        priors = {name: prior for name, prior in self.stated_priors.items() if name in applicable}
        priors |= _as_mapping(changes.pop("priors", None))
        if "losses" in changes and "censored" not in changes and self.censored.any():
            raise InputError("Some losses were censored. Pass `censored` along with new losses.")
        keep_bound = "upper_bound" in law.parameter_names and "upper_bound" not in priors
        arguments: dict[str, Any] = {
            "losses": self.losses,
            "censored": None if "losses" in changes else self.censored,
            "threshold": self.threshold,
            "upper_bound": self.upper_bound if keep_bound or not self.is_bounded else None,
            "family": law.family,
            "priors": {name: prior for name, prior in priors.items() if prior is not None},
        }
        changed = describe(**(arguments | changes))
        return changed if "losses" in changes else replace(changed, provenance=self.provenance)


def _positive(prior: AnyPrior, floor: float) -> RestrictedPrior:
    if isinstance(prior, Prior) and prior.distribution == "Between":
        prior = log_normal_between(**prior.parameters)
    return RestrictedPrior(prior, floor)


def _as_mapping(priors: Any) -> dict[str, Any]:
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError("priors must be a dictionary, such as {'xi': 'Normal(mu=1, sigma=0.5)'}.")
    return dict(priors or {})


def _as_mask(censored: Any, size: int) -> Mask:
    if censored is None:
        return np.zeros(size, dtype=bool)
    marks = np.asarray(censored)
    if marks.shape != (size,) or marks.dtype.kind not in "biuf" or not np.isin(marks, (0, 1)).all():
        raise InputError(
            f"censored must hold one True or False for each of the {size:,} losses, such as "
            "`losses >= limit`."
        )
    return marks.astype(bool)


def as_upper_bound(bound: Any) -> float | AnyPrior | None:
    """Accept an upper bound as an amount, as a prior, or as text for either."""
    if bound is None:
        return None
    if isinstance(bound, str) and "(" not in bound:
        try:
            bound = float(bound)
        except ValueError:
            raise InputError(
                f"Cannot read the upper bound {bound!r}. Give an amount such as 3.2e8, or a prior "
                "such as 'LogUniform(lower=1e8, upper=1e9)'."
            ) from None
    if isinstance(bound, float) and bound == math.inf:
        raise InputError("upper_bound must be finite. For no bound, use the family 'gpd'.")
    if isinstance(bound, int | float | np.number | np.ndarray):
        return as_number(bound, "upper_bound")
    return as_prior(bound, "upper_bound")


def describe(
    losses: Any,
    threshold: Threshold,
    upper_bound: Any,
    family: str = "dual",
    priors: Mapping[str, Any] | None = None,
    censored: Any = None,
) -> Problem:
    """Convert the arguments of `fit` to a problem, however few its exceedances."""
    law = law_of(family)
    values = as_losses(losses)
    # The result must not change when the user's array does.
    if values.flags.writeable or not values.flags.owndata:
        values = values.copy()
        values.flags.writeable = False
    given = _as_mapping(priors)
    names = [name for name in (*law.parameter_names, "tail_fraction") if name != "threshold"]
    for name in given.keys() - names:
        raise unknown_choice(f"parameter of the {family} family", name, names)
    if "upper_bound" in given:
        if upper_bound is not None:
            raise InputError("upper_bound is given both by itself and among the priors. Keep one.")
        upper_bound = given.pop("upper_bound")
    problem = Problem(
        losses=values,
        censored=_as_mask(censored, values.size),
        threshold=resolve_threshold(threshold, values),
        law=law,
        upper_bound=as_upper_bound(upper_bound),
        stated_priors={name: as_prior(prior, name) for name, prior in given.items()},
        provenance=provenance_of(losses),
    )
    _check_bound(problem)
    if (hidden := problem.censored & (values <= problem.threshold)).any():
        raise InputError(
            f"{counted(int(hidden.sum()), 'censored loss', 'censored losses')} at or below the "
            "threshold may or may not belong to the tail. Lower the threshold to below "
            f"{format_amount(values[hidden].min())}."
        )
    return problem


def checked(problem: Problem) -> Problem:
    """Make sure that a problem can be fitted by itself."""
    check_exceedances(problem)
    check_priors(problem)
    return problem


def _check_bound(problem: Problem) -> None:
    if not problem.is_bounded:
        return
    bound, family = problem.upper_bound, problem.law.family
    if bound is None:
        raise InputError(
            f"The {family} family needs an upper bound H, the largest loss that is possible. "
            "Give upper_bound as an amount or a prior, or use the family 'gpd' for no bound."
        )
    if not isinstance(bound, float):
        return
    if problem.threshold >= bound:
        raise InputError(
            f"The threshold {format_amount(problem.threshold)} is at or above the upper bound "
            f"{format_amount(bound)}. Lower the threshold or raise the bound."
        )
    if problem.largest > bound:
        raise InputError(
            f"The largest loss, {problem.largest:,.12g}, is above the upper bound {bound:,.12g}. "
            "Raise the bound, and check that both are in the same units."
        )
    if problem.largest == bound:
        formulas = problem.formulas(xi=1.0, sigma=bound)
        marked = problem.censored[problem.losses == bound].any()
        if not formulas.admits(bound) or (marked and not problem.law.atom_at_bound):
            raise InputError(
                f"A loss is at the upper bound {format_amount(bound)}, which the {family} family "
                "cannot have. Raise the bound, or use the family 'capped' if losses stop there."
            )


def check_exceedances(problem: Problem) -> None:
    """Refuse a sample whose exceedances cannot show the shape of a tail."""
    known = problem.exceedances[~problem.is_limit]
    if known.size < FEWEST_EXCEEDANCES:
        kind = " uncensored" if problem.is_limit.any() else ""
        raise InputError(
            f"Too few exceedances: {known.size}{kind} of {problem.losses.size:,} losses lie above "
            f"the threshold {format_amount(problem.threshold)}, and a fit needs at least "
            f"{FEWEST_EXCEEDANCES}. Lower the threshold or add losses."
        )
    if known.min() == known.max():
        raise InputError(
            f"All {known.size:,} exceedances are equal ({format_amount(known[0])}), so they show "
            "no tail. Lower the threshold; if that amount is a limit, mark those losses as "
            "censored."
        )


def check_priors(problem: Problem) -> None:
    """Refuse priors that leave the parameters nowhere to be."""
    _ = problem.tail_fraction_prior
    for name, prior in problem.priors.items():
        if prior.is_empty:
            why = "1% above the largest loss" if name == "upper_bound" else "the floor of its range"
            raise InputError(
                f"The prior of {name}, {prior.prior:.4g}, has next to no mass above "
                f"{format_amount(prior.floor)}, which is {why}. Move the prior up."
            )
    # The law itself knows what else it requires, such as a positive threshold.
    highest = {name: prior.lower + 1 + abs(prior.lower) for name, prior in problem.priors.items()}
    problem.law._from(**problem.constants, **highest)
    xi, sigma = problem.priors["xi"], problem.priors.get("sigma")
    if sigma and sigma.upper <= -xi.upper * (problem.largest - problem.threshold):
        raise InputError(
            "Under the priors of xi and sigma the tail ends before the largest loss. Widen one."
        )
