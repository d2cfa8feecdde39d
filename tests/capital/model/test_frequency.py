"""Exposure, and the posterior of the yearly count."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestail as bt
from bayestail.capital.model.counts import YearlyCounts
from bayestail.capital.model.period import Period


def days(*texts):
    return np.array(texts, dtype="M8[D]")


def yearly(counts, model="auto", trend=False):
    return YearlyCounts(np.array(counts, float), 2000.0 + np.arange(len(counts) + 1), model, trend)


def warned(counts):
    return "".join(finding.message for finding in counts.findings())


def test_empty_years_and_part_years_count():
    dates = days("2019-07-03", "2019-12-31", "2022-01-01", "2022-03-14")
    period = Period.checked(None, dates)
    assert_allclose(np.diff(period.edges), [182 / 365, 1, 1, 73 / 365])
    assert list(period.counts(dates)) == [2, 0, 0, 2]
    assert list(Period.checked((2018, 2023), dates).counts(dates)) == [0, 2, 0, 0, 2, 0]
    assert Period.checked(("2019-01", "2022-06"), dates).years == pytest.approx(3 + 181 / 365)


def test_bare_years_stand_for_whole_years():
    assert Period.checked(None, days("-429-01-01", "2020-01-01")).years == 2450


@pytest.mark.parametrize(
    ("period", "dates", "message"),
    [
        (None, None, "time observed"),
        (5, days("2020-05-05"), "start, end"),
        ((2021, 2022), days("2020-05-05"), "outside the period"),
        ((2022, 2020), None, "before it starts"),
        (("05/05/2020", 2022), None, "Cannot read"),
        (None, days("2020-05-05", "2020-05-09"), "span only"),
    ],
)
def test_bad_period_is_named(period, dates, message):
    with pytest.raises(bt.InputError, match=message):
        Period.checked(period, dates)


def test_poisson_rate_is_the_conjugate_gamma():
    rate = (
        YearlyCounts(np.array([3.0, 0, 4]), np.array([0.5, 1, 2, 3]), "poisson", False)
        .sample((5000,), 1)
        .mean
    )
    assert stats.kstest(rate, stats.gamma(7.5, scale=1 / 2.5).cdf).pvalue > 0.001


def test_negative_binomial_with_part_year_matches_quadrature():
    counts, lengths = np.array([2.0, 30, 9, 0, 17, 41]), np.array([0.25, 1, 1, 1, 1, 1])
    draws = YearlyCounts(counts, np.cumsum([0.75, *lengths]), "auto", False).sample((20_000,), 1)
    rate, variation = np.meshgrid(np.geomspace(2, 600, 400), np.linspace(0.05, 3, 300))
    shape = lengths / variation[..., None] ** 2
    density = stats.nbinom.pmf(counts, shape, shape / (shape + rate[..., None] * lengths)).prod(
        axis=-1
    )
    density *= np.sqrt(rate) * stats.halfnorm.pdf(variation, scale=0.5)
    assert np.log(draws.mean).mean() == pytest.approx(
        np.average(np.log(rate), weights=density), abs=0.012
    )
    assert draws.dispersion.mean() == pytest.approx(
        np.average(variation**2, weights=density), rel=0.02
    )


def test_trend_projects_next_year():
    counts = np.random.default_rng(1).poisson(1000 * np.exp(0.1 * np.arange(15)))
    draws = yearly(counts, "poisson", trend=True).sample((2000,), 1)
    assert draws.trend.mean() == pytest.approx(0.1, abs=0.005)
    assert draws.mean.mean() == pytest.approx(1000 * np.exp(1.5), rel=0.03)
    assert draws.between(2, 3)[0].mean() == pytest.approx(1000 * np.exp(1.7), rel=0.04)


def test_counts_that_contradict_the_model_are_reported():
    assert "vary more" in warned(yearly([5, 60, 2, 45, 8, 50], "poisson"))
    assert "understated" in warned(yearly([10, 14, 22, 25, 33, 41, 52, 60]))
    assert "more regular" in warned(yearly([100] * 10))
    assert not warned(yearly([10, 14, 22, 23, 36, 39, 55, 60], trend=True))


def test_poisson_counts_are_seldom_called_overdispersed():
    samples = np.random.default_rng(1).poisson(1.5, (300, 12))
    assert 0.01 < np.mean([yearly(counts).is_overdispersed for counts in samples]) < 0.09
