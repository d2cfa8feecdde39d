"""Priors mean in SciPy what they mean in PyMC."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestail as bt
from bayestail.inference.priors.kinds import KINDS, OTHER_FORMS
from bayestail.inference.priors.parsing import as_prior, parse_prior
from bayestail.inference.priors.restricted import RestrictedPrior
from bayestail.inference.sampling.model import _stated_distribution
from bayestail.tails.parameters import Parameter

VALUES = {"mu": 0.3, "sigma": 0.7, "lower": 0.1, "upper": 3.0, "nu": 4.0, "alpha": 2.5, "beta": 1.5}
VALUES |= {"b": 0.4, "s": 0.6, "lam": 1.7, "m": 0.2}


class Wrapped:
    def __init__(self, create):
        self.create_variable = create


def log_density(dist, points):
    return pm.logp(dist, points).eval(mode="FAST_COMPILE")


@pytest.mark.parametrize("name", [n for n in KINDS if n != "Between"])
def test_kinds_agree_with_pymc(name):
    given = {key: VALUES[key] for key in KINDS[name].parameters}
    prior, points = bt.Prior(name, **given), np.array([0.25, 0.6, 0.9])
    expected = log_density(_stated_distribution(name, *map(np.float64, given.values())), points)
    assert_allclose(
        RestrictedPrior(prior, Parameter("x", "X", -np.inf)).logpdf(points), expected, rtol=1e-7
    )
    assert parse_prior(repr(prior)) == prior
    if hasattr(pm, name):
        adopted = as_prior(Wrapped(lambda label: getattr(pm, name)(label, **given)), "xi")
        assert adopted.distribution == name
        assert adopted.parameters == pytest.approx(given, rel=1e-7)


@pytest.mark.parametrize("name", OTHER_FORMS)
def test_other_parametrisations_agree_with_pymc(name):
    given = {key: {"mu": 0.4, "sigma": 0.2, "scale": 3.0}[key] for key in OTHER_FORMS[name][0]}
    expected = log_density(getattr(pm, name).dist(**given), 0.5)
    assert_allclose(
        RestrictedPrior(bt.Prior(name, **given), Parameter("x", "X")).logpdf(0.5),
        expected,
        rtol=1e-6,
    )


def test_two_quantiles_hold_after_the_cut(direct_fit):
    fit = direct_fit.refit(
        upper_bound=bt.Prior.between(1e8, 1e9), priors={"xi": "Between(-0.3, 2, prob=0.8)"}
    )
    xi, bound = fit.priors["xi"].parameters, fit.priors["upper_bound"].parameters
    cut = stats.truncnorm((-0.5 - xi["mu"]) / xi["sigma"], np.inf, xi["mu"], xi["sigma"])
    assert_allclose(cut.cdf([-0.3, 2]), [0.1, 0.9])
    assert_allclose(stats.norm(bound["mu"], bound["sigma"]).cdf(np.log([1e8, 1e9])), [0.05, 0.95])


@pytest.mark.slow
def test_hierarchical_object_matches_its_marginal_and_survives_saving(direct_fit, tmp_path):
    nested = Wrapped(lambda name: pm.Normal(name, pm.Normal("centre", 1, 0.12), 0.16))
    with pytest.raises(bt.InputError, match="sampler='nuts'"):
        direct_fit.refit(priors={"xi": nested})
    fit = direct_fit.refit(priors={"xi": nested}, sampler="nuts", progressbar=False)
    marginal = direct_fit.refit(priors={"xi": "Normal(1, 0.2)"})
    assert fit.law.xi.mean() == pytest.approx(marginal.law.xi.mean(), abs=0.015)
    assert np.isfinite(fit.idata["log_prior"]["xi"]).all()
    fit.save(tmp_path / "fit.nc")
    loaded = bt.load(tmp_path / "fit.nc")
    assert loaded.to_dict() == fit.to_dict()
    assert loaded.plot_prior_posterior().axes
    with pytest.raises(bt.InputError, match="Give it again"):
        loaded.refit()
