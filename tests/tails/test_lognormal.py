"""The log-normal family, against mpmath, SciPy and a published fit."""

import mpmath as mp
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayestail as bt
from bayestail.tails import DualLogNormal

QUICK = {"family": "lognormal", "sampler": "direct", "random_seed": 1, "progressbar": False}
SHAPES = [(-12, 3), (-1, 0.05), (0, 0.5), (0.3, 0.02), (0.72, 1e-3), (0.9, 1e-9), (8, 5)]


def exact_sf(a, b, z):
    start = mp.mpf(a) / (2 * mp.sqrt(b))
    return mp.erfc(start + mp.sqrt(b) * z) / mp.erfc(start)


@pytest.mark.parametrize(("a", "b"), SHAPES)
@pytest.mark.parametrize("bound", [30, 1e9])
def test_measures_match_mpmath(a, b, bound):
    law = DualLogNormal(a, b, 2, bound)
    with mp.workdps(40):
        for level in (0.3, 0.9, 0.9999):
            z = mp.findroot(
                lambda x, p=level: exact_sf(a, b, x) - (1 - mp.mpf(p)),
                (0, 60),
                "bisect",
                verify=False,
                maxsteps=70,
            )

            def room(x):
                return (bound - 2) * mp.exp(-2 * mp.expm1(x) / bound)

            knee = max(mp.log(bound / 2), z)
            points = sorted({*mp.linspace(z, knee + 5, 25), *(z + 2.0**k for k in range(-8, 2))})
            excess = mp.quad(
                lambda x: exact_sf(a, b, x) * room(x) * 2 * mp.exp(x) / bound,
                points,
                method="gauss-legendre",
                maxdegree=3,
            )
            quantile = float(bound - room(z))
            assert_allclose(law.value_at_risk(level), quantile, rtol=1e-10)
            assert_allclose(
                law.expected_shortfall(level), quantile + float(excess) / (1 - level), rtol=1e-8
            )


@pytest.mark.parametrize(("mu", "spread"), [(0, 2), (3, 0.4), (-6, 1)])
def test_far_from_the_bound_it_is_scipys_log_normal(mu, spread):
    whole, law = (
        stats.lognorm(spread, scale=np.exp(mu)),
        DualLogNormal(-mu / spread**2, 0.5 / spread**2, 1, 1e18),
    )
    points = np.array([1.001, 3, 40, 900])
    assert_allclose(law.logpdf(points), whole.logpdf(points) - whole.logsf(1), rtol=1e-9)
    assert_allclose(law.logsf(points), whole.logsf(points) - whole.logsf(1), atol=1e-10)
    year = bt.annual_loss({"a": 3}, {"a": law}, [0.99])
    assert_allclose(year["expected_loss"], 3 * whole.expect(lb=1, conditional=True), rtol=1e-6)
    assert year.attrs["grid_error"] < 0.005


def test_pymc_distribution_has_the_same_law_and_true_gradients():
    a, b = pt.scalar(), pt.scalar()
    variable = bt.distributions.DualLogNormal.dist(a, b, 2, 1e4)
    logs = [pm.logp(variable, 9.0), pm.logcdf(variable, 9.0)]
    function = pm.compile([a, b], [*logs, pm.icdf(variable, 0.7), *pt.grad(sum(logs), [a, b])])

    def total(a, b):
        law = DualLogNormal(a, b, 2, 1e4)
        return law.logpdf(9) + np.log(law.cdf(9))

    for shape in np.array([(-3, 1), (0.3, 0.02), (0.9, 1e-4)]):
        *values, quantile, by_a, by_b = function(*shape)
        assert_allclose(
            [sum(values), quantile], [total(*shape), DualLogNormal(*shape, 2, 1e4).ppf(0.7)]
        )
        slopes = [(total(*shape + step) - total(*shape - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
        assert_allclose([by_a, by_b], slopes, rtol=1e-5)


def test_maximum_likelihood_of_the_health_breaches(breaches):
    large = breaches["loss"][breaches["loss"] > 1e4]
    best = optimize.minimize(
        lambda x: -DualLogNormal(x[0], np.exp(x[1]), 1e4, 1e30).logpdf(large).sum(),
        [1, -4],
        method="Nelder-Mead",
    )
    assert_allclose([best.x[0], np.exp(best.x[1])], [0.7245, 0.00146], rtol=0.01)
    assert -best.fun == pytest.approx(-2615.125, abs=1e-3)


@pytest.mark.slow
def test_samplers_agree_and_loo_finds_the_family(tmp_path):
    losses = stats.lognorm(1.5).rvs(3000, 1)
    fit = bt.fit(losses, 0.5, 1e9, **QUICK)
    for each in (fit, fit.refit(sampler="nuts", progressbar=False)):
        assert not each.warnings
        assert_allclose(each.summary()["median"], fit.summary()["median"], rtol=0.03)
    assert fit.summary(0.99).loc["b"].iloc[1] < 0.5 / 1.5**2 < fit.summary(0.99).loc["b"].iloc[2]
    few = fit.refit(draws=100)
    assert bt.compare([few.refit(family="dual"), few]).index[0] == "lognormal"
    fit.save(tmp_path / "fit.nc")
    assert bt.load(tmp_path / "fit.nc").to_dict() == fit.to_dict()


def test_calibrated():
    priors = {"a": "Normal(0.7, 0.7)", "b": "HalfNormal(0.3)"}
    assert bt.calibrate(30, 1, 1e4, priors=priors, replications=60, **QUICK).passed


def test_threshold_of_zero_is_refused():
    with pytest.raises(bt.InputError, match="threshold above 0"):
        bt.fit(np.arange(1, 50), 0, 1e4, **QUICK)


def test_mean_excess_far_below_the_mode():
    law = DualLogNormal(-3.4, 0.033, 1e5, 1e10)
    assert_allclose(law.mean_excess([8.7e9, 1e5, 0]), 1e10 - np.array([8.7e9, 1e5, 0]), rtol=1e-9)
