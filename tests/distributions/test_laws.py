"""The PyMC distributions against mpmath and the NumPy laws."""

import cloudpickle
import mpmath as mp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.distributions.distribution import support_point
from reference import PARETO_FAMILIES, Exact, make_law
from scipy import stats

import bayestail as bt
from bayestail.distributions.laws import distribution_of
from bayestail.tails.families import FAMILIES

every_family = pytest.mark.parametrize("family", PARETO_FAMILIES)


def make_dist(family, *values, **kwargs):
    law = FAMILIES[family]
    given = dict(zip(("xi", "sigma", "threshold", "upper_bound"), values, strict=True))
    return distribution_of(law).dist(
        **{name: given[name] for name in law.parameter_names}, **kwargs
    )


def shapes_for(family):
    return [
        xi
        for xi in (-0.3, -1e-9, 0, 1e-9, 3e-4, 0.01, 1, 2.5)
        if xi > FAMILIES[family].parameters[0].floor
    ]


@every_family
def test_values_match_the_numpy_law_with_vector_parameters(family):
    xi = np.array(shapes_for(family))
    dist, law = make_dist(family, xi, 2, 1, 50), make_law(family, xi, 2, 1, 50)
    losses, shares = np.array([0.5, 1, 1.2, 6, 49, 50, 60]), np.array([0, 1e-6, 0.5, 0.999, 1])
    losses, shares = losses[:, None], shares[:, None]
    y, p = pt.col(), pt.col()
    outputs = [pm.logp(dist, y), pm.logcdf(dist, y), pm.logccdf(dist, y), pm.icdf(dist, p)]
    logp, logcdf, logsf, icdf, point = pytensor.function([y, p], [*outputs, support_point(dist)])(
        losses, shares
    )
    assert_allclose(logp, law.logpdf(losses), rtol=1e-10)
    assert_allclose(np.exp(logcdf), law.cdf(losses), rtol=1e-10)
    assert_allclose(logsf, law.logsf(losses), rtol=1e-10)
    assert_allclose(icdf, law.ppf(shares), rtol=1e-10)
    assert np.isfinite(law.logpdf(point)).all()


@every_family
def test_gradients_match_mpmath_through_zero(family):
    inputs = [pt.dscalar() for _ in range(3)]
    dist = make_dist(family, inputs[0], inputs[1], 1.0, inputs[2])
    targets = [pm.logp(dist, 4.0), pm.logccdf(dist, 4.0), pm.logcdf(dist, 4.0), pm.icdf(dist, 0.9)]
    rows = [pt.stack(pt.grad(t, inputs, disconnected_inputs="ignore")) for t in targets]
    gradients = pytensor.function(inputs, pt.stack(rows), on_unused_input="ignore")
    exact = [
        lambda law: law.logpdf(4),
        lambda law: mp.log(law.sf(4)),
        lambda law: mp.log(1 - law.sf(4)),
        lambda law: law.isf(1 - mp.mpf(0.9)),
    ]
    for xi in shapes_for(family):
        if family == "truncated-pareto" and xi < 0.01:
            continue  # there σ = ξu is so small that the loss 4 is out of floating-point reach
        point, step = mp.matrix([xi, 2, 50]), mp.mpf(10) ** -15
        expected = np.empty((4, 3))
        for column in range(3):
            up, down = (point + sign * step * mp.eye(3)[:, column] for sign in (1, -1))
            laws = [Exact(family, at[0], at[1], 1, at[2]) for at in (up, down)]
            expected[:, column] = [(f(laws[0]) - f(laws[1])) / (2 * step) for f in exact]
        assert_allclose(gradients(xi, 2, 50), expected, rtol=1e-8, atol=1e-14)


@every_family
def test_draws_follow_the_law(family):
    xi = np.array([0.1, 1.3])
    draws = pm.draw(make_dist(family, xi, 2, 1, 50, size=(4000, 2)), random_seed=1)
    expected = make_law(family, xi, 2, 1, 50).rvs((4000, 2), random_state=2)
    assert (stats.ks_2samp(draws, expected).pvalue > 0.001).all()


def test_unobserved_variable_is_transformed_and_pickles():
    with pm.Model() as model:
        loss = bt.distributions.DualGPD("loss", xi=1, sigma=2, threshold=1, upper_bound=50)
    assert list(model.initial_point()) == ["loss_interval__"]
    assert type(cloudpickle.loads(cloudpickle.dumps(loss)).owner.op) is type(loss.owner.op)


def test_missing_parameter_is_named():
    with pytest.raises(bt.InputError, match="upper_bound"):
        bt.distributions.DualGPD.dist(xi=1, sigma=2, threshold=1)


def test_forward_draws_refuse_a_negative_scale_and_stay_below_the_bound():
    sigma = pt.dscalar("sigma")
    law = bt.distributions.DualGPD.dist(3, sigma, 1, 1000, size=2000)
    draw = pm.compile([sigma], law, random_seed=1)
    assert draw(100.0).max() == np.nextafter(1000, 0)
    with pytest.raises(ValueError, match="sigma"):
        draw(-1.0)
