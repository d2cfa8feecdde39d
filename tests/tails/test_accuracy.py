"""The laws against mpmath, SciPy and checked reference values."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import Exact, make_law
from scipy import stats

from bayestail import tails
from bayestail.tails.dual_integral import shares_of_span

POLES = [centre + step for centre in (0, 0.5, 1) for step in (-1e-9, 0, 1e-9)]
SHAPES = [-0.499, -0.2, 0.04, 0.3, 0.85, 1.6, 3, 10, *POLES]
BOUNDED = ["dual", "truncated", "capped", "truncated-pareto"]


@pytest.mark.parametrize(
    ("family", "xi"),
    [(f, xi) for f in BOUNDED for xi in SHAPES if xi > 0 or f != "truncated-pareto"],
)
def test_risk_measures_match_mpmath(family, xi):
    for bound in (1.0, 30.0, 1e6, 1e15):
        law, exact = make_law(family, xi, 1, 0.25, bound), Exact(family, xi, 1, 0.25, bound)
        assert_allclose(law.mean(), float(exact.tail_average(mp.mpf(1))), rtol=1e-10)
        for level in (0.99, 1 - 1e-9):
            q = 1 - mp.mpf(level)
            assert_allclose(law.value_at_risk(level), float(exact.isf(q)), rtol=1e-10)
            assert_allclose(law.median_shortfall(level), float(exact.isf(q / 2)), rtol=1e-10)
            assert_allclose(law.expected_shortfall(level), float(exact.tail_average(q)), rtol=1e-10)


def test_dual_integral_matches_special_functions_everywhere():
    rng = np.random.default_rng(1)
    near_poles = 1 / (
        rng.integers(1, 22, 300) + rng.choice([-1, 1], 300) * 10 ** rng.uniform(-13, -0.3, 300)
    )
    shapes = np.concatenate([rng.uniform(-0.5, -0.01, 300), rng.uniform(0.02, 10, 300), near_poles])
    scales = 10 ** np.where(
        rng.random(900) < 0.5, rng.uniform(-16, 16, 900), rng.uniform(-2, 2, 900)
    )
    expected = []
    for xi, s in zip(map(mp.mpf, shapes), map(mp.mpf, scales), strict=True):
        x, alpha = s / xi, 1 / xi
        if xi > 0:
            expected.append(x * mp.exp(x) * mp.expint(alpha, x))
        else:
            expected.append(-x / (1 - alpha) * mp.hyp1f1(1, 2 - alpha, x))
    assert_allclose(shares_of_span(shapes, scales, 0.0)[1], np.array(expected, float), rtol=1e-12)


@pytest.mark.parametrize("family", BOUNDED[:3])
@pytest.mark.parametrize("xi", [-0.4, 0, 0.3, 0.5, 1, 2.5, 10])
def test_moments_and_layers_match_mpmath(family, xi):
    for bound, order in itertools.product((20.0, 1e12), (2, 3.5)):
        law, exact = make_law(family, xi, 2, 1, bound), Exact(family, xi, 2, 1, bound)
        expected = exact.tail_average(mp.mpf(1), lambda y, p=order: y**p)
        assert_allclose(law.moment(order), float(expected), rtol=1e-9)
        assert_allclose(law.layer_mean(1.5, 4), float(mp.quad(exact.sf, [1.5, 4])), rtol=1e-10)
        assert_allclose(law.layer_mean(0, 4), float(1 + mp.quad(exact.sf, [1, 4])), rtol=1e-10)


@pytest.mark.parametrize(
    ("u", "share", "xi", "sigma", "expected"),
    [
        (
            400.28,
            42 / 423,
            1.19,
            774,
            [21828.6174, 9738.2393, 200388.8078, 154339.6481, 1717692.828],
        ),
        (193, 512 / 5132, 1.17, 254, [7986.3149, 3178.1285, 73796.2003, 47329.7882, 647937.6501]),
        (110, 187 / 1852, 1.23, 107, [5472.8729, 1518.0113, 52370.3000, 25408.7702, 478111.7872]),
        (235, 107 / 1109, 0.85, 314, [2066.1489, 2402.4116, 14248.3178, 17823.5362, 94301.4404]),
    ],
)
def test_moscadelli_business_lines(u, share, xi, sigma, expected):
    law = tails.DualGPD(xi, sigma, u, 1e8)
    measures = (law.value_at_risk, law.expected_shortfall)
    found = [law.mean(), *(measure(p, share) for p in (0.99, 0.999) for measure in measures)]
    assert_allclose(found, expected, rtol=5e-8)


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        ("dual", [6875.99703013, 31617.7771787, 601111.921465]),
        ("truncated", [5939.66690722, 31560.8639753, 507523.783223]),
        ("truncated-pareto", [5939.66690722, 31560.8639753, 507523.783223]),
        ("capped", [7524.46596231, 31622.7766017, 665955.489824]),
    ],
)
def test_reference_values_of_each_family(family, expected):
    law = make_law(family, 1.25, 125, 100, 1e8)
    found = [law.mean(), law.value_at_risk(0.99), law.expected_shortfall(0.99)]
    assert_allclose(found, expected, rtol=1e-11)


def test_dual_means_across_shapes():
    expected = [12.6062602468, 14.8514851485, 23.5378540044, 45.5811888624, 201.954007090]
    assert_allclose(tails.DualGPD([-0.3, 0, 0.5, 1, 3], 10, 5, 1000).mean(), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("law", "frozen"),
    [(tails.GPD(xi, 3, 2), stats.genpareto(xi, 2, 3)) for xi in (-0.4, 0, 1e-9, 0.2, 0.49)]
    + [
        (tails.TruncatedPareto(1 / a, 2, 500), stats.truncpareto(a, 250, scale=2))
        for a in (0.4, 1, 3)
    ],
)
def test_matches_scipy(law, frozen):
    losses, shares = np.array([0, 2, 2.1, 5, 9, 400, 501]), np.array([0, 1e-6, 0.3, 0.999, 1])
    for name in ("logpdf", "pdf", "cdf", "sf", "logsf"):
        assert_allclose(getattr(law, name)(losses), getattr(frozen, name)(losses), rtol=1e-10)
    for name in ("ppf", "isf"):
        assert_allclose(getattr(law, name)(shares), getattr(frozen, name)(shares), rtol=1e-10)
    assert_allclose(law.mean(), frozen.mean(), rtol=1e-10)
    assert_allclose(
        law.mean_excess(4), frozen.expect(lambda y: y - 4, lb=4) / frozen.sf(4), rtol=1e-6
    )
    assert stats.kstest(law.rvs(5000, random_state=1), frozen.cdf).pvalue > 0.001


@pytest.mark.parametrize("xi", [-0.4, 0, 1e-9, 0.1, 0.3, 0.49, 0.4999])
def test_gpd_second_moment(xi):
    expected = 4 + 2 * 2 * 3 / (1 - xi) + 2 * 9 / ((1 - xi) * (1 - 2 * xi))
    assert_allclose(tails.GPD(xi, 3, 2).moment(2), expected, rtol=1e-10)


def test_gpd_is_infinite_where_the_moment_is():
    law = tails.GPD([0.5, 1, 2], 1)
    assert_allclose(law.mean(), [2, np.inf, np.inf])
    assert_allclose(law.expected_shortfall(0.99), [38, np.inf, np.inf])
    assert np.isinf(law.moment(2)).all()
    assert_allclose(law.layer_mean(0, 4), [4 / 3, np.log(5), 2], rtol=1e-12)


def test_truncation_far_inside_the_scale_is_nearly_uniform():
    assert_allclose(tails.TruncatedGPD(0.7, 1e12, 0, 1).mean(), 0.5, rtol=1e-11)
