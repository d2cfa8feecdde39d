"""Hidden moments against mpmath, checked values and simulation."""

import mpmath as mp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import stats

import bayestail as bt
from bayestail import diagnostics as dg
from bayestail.diagnostics import closed_forms


def test_reference_values():
    assert dg.expected_hidden_moment(stats.pareto(3), 50) == pytest.approx(
        0.0986782651319765, rel=1e-12
    )
    for bound, n, expected in ((100, 50, 1.16318999497292), (1e6, 1000, 36.7411263530892)):
        for law in (stats.truncpareto(0.8, bound), bt.tails.TruncatedPareto(1.25, 1, bound)):
            assert dg.expected_hidden_moment(law, n) == pytest.approx(expected, rel=1e-10)


def student_sf(x, degrees):
    half = mp.betainc(degrees / 2, 0.5, 0, degrees / (degrees + x * x), regularized=True) / 2
    return half if x > 0 else 1 - half


# Each law with its survival function and its density in mpmath.
LAWS = {
    "normal": (stats.norm(1, 2), lambda x: mp.ncdf(-x, -1, 2), lambda x: mp.npdf(x, 1, 2)),
    "student": (
        stats.t(3),
        lambda x: student_sf(x, mp.mpf(3)),
        lambda x: 2 / (mp.pi * mp.sqrt(3)) / (1 + x * x / 3) ** 2,
    ),
    "log-normal": (
        stats.lognorm(2),
        lambda x: mp.ncdf(-mp.log(x) / 2),
        lambda x: mp.npdf(mp.log(x), 0, 2) / x,
    ),
    "gamma": (
        stats.gamma(0.5),
        lambda x: mp.erfc(mp.sqrt(x)),
        lambda x: mp.exp(-x) / mp.sqrt(mp.pi * x),
    ),
    # SciPy computes this one's survival function as 1 − cdf.
    "mielke": (stats.mielke(3, 3), lambda x: 1 / (1 + x**3), lambda x: 3 * x**2 / (1 + x**3) ** 2),
    "beta": (stats.beta(1, 3), lambda x: (1 - x) ** 3, lambda x: 3 * (1 - x) ** 2),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n", "order"), [(1, 1), (7, 2), (10**4, 1), (10**9, 2)])
@pytest.mark.parametrize("name", LAWS)
def test_expectation_matches_mpmath(name, n, order):
    law, sf, pdf = LAWS[name]
    shares = np.array([100, 20, 5, 1, 0.1, 1e-2, 1e-4, 1e-6]) / n
    points = sorted({*law.support(), *law.isf([0.9, 0.5, *shares[shares < 0.5]])})
    with mp.workdps(25):
        expected = (
            mp.quad(lambda x: n * x**order * pdf(x) * (1 - sf(x)) ** n, points, maxdegree=5) / n
        )
    assert dg.expected_hidden_moment(law, n, order) == pytest.approx(
        float(expected), rel=1e-8, abs=0
    )


@pytest.mark.parametrize("n", [1, 50, 10**6, 10**9])
@pytest.mark.parametrize("alpha", [1.01, 1.5, 4])
def test_every_route_matches_the_pareto_formula(alpha, n):
    slack = 1 - 1 / mp.mpf(alpha)
    expected = float(2 * n * mp.beta(n, 1 + slack) / slack)
    for law in (
        stats.pareto(alpha, scale=2),
        stats.genpareto(1 / alpha, 2, 2 / alpha),
        bt.tails.GPD(1 / alpha, 2 / alpha, 2),
    ):
        assert dg.expected_hidden_moment(law, n) == pytest.approx(expected, rel=1e-8, abs=0)
    assert dg.taleb_expected_hidden_moment(alpha, n, scale=2) == pytest.approx(
        expected, rel=1.01 / n
    )


@pytest.mark.parametrize("n", [3, 10**9])
def test_bounded_laws_at_any_n(n):
    assert dg.expected_hidden_moment(stats.uniform(0, 2), n, 2) == pytest.approx(
        4 / (n + 3), rel=1e-12, abs=0
    )
    assert dg.expected_hidden_moment(stats.uniform(-1, 3), n) == pytest.approx(
        3 / (n + 2) - 1 / (n + 1), rel=1e-8, abs=0
    )
    exact = reference.Exact("dual", 1.3, 2, 1, 1e12)
    points = [0, *(mp.mpf(10) ** k for k in range(-16, 1))]
    expected = mp.quad(lambda t: exact.isf(t) * (1 - t) ** n, points, maxdegree=5)
    found = dg.expected_hidden_moment(bt.tails.DualGPD([0.2, 1.3], 2, 1, 1e12), n)
    assert found[1] == pytest.approx(float(expected), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "law",
    [
        stats.uniform(-1, 5),
        stats.norm(1, 2),
        stats.t(4.5, scale=2),
        stats.lognorm(1.5),
        stats.pareto(3.5, scale=0.5),
        stats.truncpareto(2, 50),
    ],
)
@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_closed_forms_match_the_general_route(law, order, monkeypatch):
    values = law.isf([0.999, 0.7, 0.3, 1e-4])
    closed = dg.hidden_moment(law, values, order)
    monkeypatch.setattr(closed_forms, "moment_above", lambda *_: None)
    assert_allclose(dg.hidden_moment(law, values, order), closed, rtol=1e-8)


@pytest.mark.parametrize(
    ("law", "order"),
    [
        (stats.cauchy(), 1),
        (stats.cauchy(3), 1),
        (stats.t(2), 2),
        (stats.pareto(1), 1),
        (stats.lomax(2), 2),
        (stats.levy(), 1),
        (bt.tails.GPD(1, 1), 1),
    ],
)
def test_a_moment_that_does_not_exist_is_infinite(law, order):
    hidden = dg.HiddenMomentLaw(law, 100, order)
    assert dg.hidden_moment(law, 5, order) == hidden.mean() == hidden.ppf(0.5) == np.inf
    assert hidden.cdf(1e9) == 0
    assert dg.expected_hidden_moment(law, 100, 0) == pytest.approx(1 / 101)


@pytest.mark.parametrize(
    ("law", "n"),
    [
        (stats.norm(), 2),
        (stats.t(5), 200),
        (stats.gamma(2), 10),
        (stats.uniform(), 5),
        (bt.tails.DualGPD(1.2, 1, 1, 1e3), 30),
        (bt.tails.CappedGPD(1, 1, 1, 100), 30),
    ],
)
def test_laws_of_the_record_and_the_hidden_mean_match_simulation(law, n):
    records = law.rvs((4000, n), random_state=1).max(axis=1)
    hidden = dg.hidden_moment(law, records)
    for exact, sample in ((dg.RecordLaw(law, n), records), (dg.HiddenMomentLaw(law, n), hidden)):
        assert exact.mean() == pytest.approx(sample.mean(), abs=4 * stats.sem(sample))
        shares = np.array([0.35, 0.6])
        quantiles = exact.ppf(shares)
        assert_allclose((sample[:, None] <= quantiles).mean(axis=0), shares, atol=0.03)
        assert_allclose(exact.cdf(quantiles), shares, rtol=1e-8)
        slopes = (exact.cdf(quantiles * (1 + 1e-5)) - exact.cdf(quantiles * (1 - 1e-5))) / (
            2e-5 * quantiles
        )
        assert_allclose(exact.pdf(quantiles), slopes, rtol=1e-5)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_talebs_law_is_the_limit(order):
    limit, exact = (
        dg.taleb_hidden_moment_law(3, 10**9, order, 2),
        dg.HiddenMomentLaw(stats.pareto(3, scale=2), 10**9, order),
    )
    points = limit.ppf([0.01, 0.5, 0.99])
    assert_allclose(exact.ppf([0.01, 0.5, 0.99]), points, rtol=1e-8)
    assert_allclose(exact.pdf(points), limit.pdf(points), rtol=1e-8)
    assert limit.mean() == pytest.approx(dg.taleb_expected_hidden_moment(3, 10**9, order, 2))


def test_expected_record_of_normals():
    assert dg.RecordLaw(stats.norm(), 1).mean() == pytest.approx(0, abs=1e-9)
    assert dg.RecordLaw(stats.norm(), 3).mean() == pytest.approx(1.5 / np.sqrt(np.pi), rel=1e-9)


def test_path_follows_the_algorithm_step_by_step():
    path = np.random.default_rng(1).normal(size=3000).round(1)
    found = dg.hidden_moment_path(path)
    places = [i for i in range(path.size) if i == 0 or path[i] > path[:i].max()][:-1]
    expected = [path[i + 1 :][path[i + 1 :] > path[i]].sum() / (path.size - i - 1) for i in places]
    assert list(found.index - 1) == places
    assert_allclose(found["hidden_moment"], expected)


def test_hidden_tail_of_a_fit_matches_simulation(direct_fit):
    hidden, rng = direct_fit.hidden_tail([500]).isel(chain=0, draw=0), np.random.default_rng(1)
    posterior = direct_fit.idata["posterior"].dataset.isel(chain=0, draw=0)
    tail = bt.tails.DualGPD(posterior["xi"], posterior["sigma"], 1e4, 3.2e8).rvs(4_000_000, rng)
    above, fraction = tail[tail > 4.9e6], float(posterior["tail_fraction"])
    assert_allclose(
        hidden["hidden_share"],
        fraction * above.sum() / tail.size / posterior["expected_loss"],
        rtol=0.025,
    )
    assert_allclose(
        hidden["record_probability"], 1 - (1 - fraction * above.size / tail.size) ** 500, rtol=0.01
    )
    assert_allclose(
        [hidden["next_record_median"], hidden["next_record_mean"]],
        [np.median(above), above.mean()],
        rtol=0.025,
    )
    assert "record_probability[1151]" in direct_fit.hidden_summary().index
    assert len(direct_fit.plot_hidden_tail().axes) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dg.expected_hidden_moment(stats.norm, 5), "frozen"),
        (lambda: dg.expected_hidden_moment(stats.poisson(3), 5), "continuous"),
        (lambda: dg.expected_hidden_moment(stats.norm(), 0), "whole number"),
        (lambda: dg.expected_hidden_moment(stats.norm(), 5, 0.5), "whole order"),
        (lambda: dg.RecordLaw(bt.tails.GPD([1, 2], 1), 5), "one draw"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(bt.InputError, match=message):
        call()
