"""What must hold for every family, whatever its parameters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import PARETO_FAMILIES, make_law
from scipy.integrate import quad

import bayestail as bt
from bayestail.tails.families import FAMILIES
from bayestail.tails.spliced import SplicedLaw


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@st.composite
def parameters(draw):
    family = draw(st.sampled_from(PARETO_FAMILIES))
    xi = draw(st.floats(FAMILIES[family].parameters[0].floor + 0.01, 4))
    sigma = draw(powers_of_ten(-3, 6))
    threshold = sigma * draw(powers_of_ten(-1, 1))
    return family, xi, sigma, threshold, threshold + sigma * draw(powers_of_ten(0, 12))


levels = st.floats(0.001, 0.999999)


@given(parameters(), levels)
def test_ppf_inverts_cdf(values, level):
    law = make_law(*values)
    loss = law.ppf(level)
    assert law.cdf(loss * (1 - 1e-12)) <= level + 1e-13
    assert law.cdf(loss * (1 + 1e-12)) >= level - 1e-13
    assert_allclose(law.isf(1 - level), loss, rtol=1e-9)


@given(parameters())
def test_density_and_the_mass_beyond_add_up_to_one(values):
    law = make_law(*values)
    end = min(law.ppf(0.999), law.threshold + 0.99 * (law.upper_bound - law.threshold))
    mass, _ = quad(lambda x: law.pdf(np.exp(x)) * np.exp(x), np.log(law.threshold), np.log(end))
    assert_allclose(mass + law.sf(end), 1, rtol=1e-7)
    assert law.sf(law.upper_bound) == 0


@given(parameters(), levels)
def test_measures_are_ordered(values, level):
    law = make_law(*values)
    assert law.threshold <= law.value_at_risk(level) <= law.expected_shortfall(level)
    assert law.value_at_risk(level) <= law.median_shortfall(level) <= law.upper_bound
    assert law.mean() * (1 - 1e-12) <= law.expected_shortfall(level) <= law.upper_bound


@given(parameters(), levels, powers_of_ten(-6, 9))
def test_measures_follow_the_units(values, level, factor):
    law, scaled = make_law(*values), make_law(*values[:2], *(factor * v for v in values[2:]))
    assert_allclose(scaled.value_at_risk(level), factor * law.value_at_risk(level), rtol=1e-10)
    assert_allclose(
        scaled.expected_shortfall(level), factor * law.expected_shortfall(level), rtol=1e-10
    )


@given(parameters())
def test_quadrature_agrees_with_closed_forms(values):
    law = make_law(*values)
    middle = law.ppf(0.7)
    assert_allclose(law.moment(1), law.mean(), rtol=1e-9)
    assert_allclose(law.layer_mean(0, middle) + law.layer_mean(middle), law.mean(), rtol=1e-9)


@pytest.mark.parametrize("family", PARETO_FAMILIES)
def test_every_method_broadcasts(family):
    law = make_law(family, np.array([[0.2], [1.4]]), 2.0, 1.0, 1e4)
    single = make_law(family, 1.4, 2.0, 1.0, 1e4)
    methods = dict.fromkeys(
        ["logpdf", "cdf", "sf", "logsf", "mean_excess", "layer_mean"], (2, 5, 90)
    )
    for name in ("ppf", "isf", "value_at_risk", "expected_shortfall", "median_shortfall"):
        methods[name] = (0.1, 0.5, 0.99)
    for name, arguments in methods.items():
        found = getattr(law, name)(arguments)
        assert found.shape == (2, 3)
        assert_allclose(found[1], [getattr(single, name)(x) for x in arguments], rtol=1e-13)
    assert law.moment(0.5).shape == law.mean().shape == law.rvs().shape == (2, 1)
    assert law.layer_mean(1, [2, 3, np.inf]).shape == (2, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bt.tails.DualGPD(1, -1, 0, 10), "sigma must be positive"),
        (lambda: bt.tails.DualGPD(1, 1, 10, 10), "at or above"),
        (lambda: bt.tails.DualGPD(np.nan, 1, 1, 10), "NaN"),
        (lambda: bt.tails.DualGPD([1, 2], [1, 2, 3], 1, 10), "broadcast"),
        (lambda: bt.tails.TruncatedPareto(-0.1, 1, 10), "positive xi"),
        (lambda: bt.tails.GPD(1, 1).value_at_risk(99), "write 0.99"),
        (lambda: bt.tails.GPD(1, 1).value_at_risk(0.5, 0.1), "at least 90%"),
        (lambda: bt.tails.GPD(1, 1).layer_mean(5, 1), "not its width"),
        (lambda: bt.tails.GPD([[1], [2]], 1).rvs(3), "shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(bt.InputError, match=message):
        call()


@pytest.mark.parametrize("level", [0.25, 0.65, 0.78, 0.97])
def test_spliced_law_matches_simulation(level):
    rng, size = np.random.default_rng(2), 1_000_000
    body, fractions = np.array([0.0, 1, 1, 4, 9]), np.array([0.1, 0.3])
    law = SplicedLaw(body, bt.tails.DualGPD([0.2, 0.9], 5, 10, 300), fractions)
    in_tail = rng.random((size, 2)) < fractions
    sample = np.where(in_tail, law.tail.rvs((size, 2), rng), rng.choice(body, (size, 2)))

    def empirical(values):
        worst = np.sort(values, axis=0)[int(level * len(values)) :]
        return [worst[0], worst.mean(axis=0)]

    assert_allclose(law.risk(level), empirical(sample), rtol=0.01)
    assert_allclose(law.predictive_risk(level), empirical(sample.ravel()), rtol=0.01)
    assert_allclose(law.mean(), sample.mean(axis=0), rtol=0.01)


def test_level_on_a_step_of_the_body_takes_that_step():
    law = SplicedLaw(np.array([1.0, 9]), bt.tails.GPD([0.2, 0.9], 5, 10), np.array([0.1, 0.3]))
    assert law.predictive_risk(0.8)[0] == 9


def test_draws_of_the_dual_stay_below_its_bound():
    losses = bt.tails.DualGPD(3, 100, 1, 1000).rvs(2000, 1)
    assert losses.max() == np.nextafter(1000, 0)
    assert bt.fit(losses, 1, 1000, sampler="direct", draws=10).n_exceedances == 2000
