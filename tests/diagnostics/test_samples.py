"""Diagnostics of a sample against brute force, known values and simulation."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestail as bt
from bayestail import diagnostics as dg

TIED = np.random.default_rng(1).pareto(1, 300).round()


def test_curves_match_their_definitions_with_ties_and_zeros():
    excess = dg.mean_excess(TIED)["mean_excess"]
    assert_allclose(excess, [(TIED[u < TIED] - u).mean() for u in excess.index])
    shares = dg.survival(TIED)
    assert_allclose(shares, [(x <= TIED).mean() for x in shares.index])
    assert_allclose(
        dg.max_to_sum(TIED).loc[200],
        [TIED[:200].max() ** p / (TIED[:200] ** p).sum() for p in range(1, 5)],
    )
    assert_allclose(dg.running_mean(TIED).iloc[-1], TIED.mean())
    assert dg.hill_curve(TIED).loc[40, "xi"] == pytest.approx(dg.hill(TIED, 40))
    assert dg.top_two_ratio(TIED).iloc[-1] == np.divide(*np.sort(TIED)[:-3:-1])
    with pytest.raises(bt.InputError, match="above zero"):
        dg.hill(TIED, 299)


def test_tables_are_put_in_time_order():
    table = pd.DataFrame({"loss": [9, 1, 5], "date": pd.to_datetime(["2020", "2018", "2019"])})
    assert dg.records(table)["record"].tolist() == [1, 5, 9]


def test_aggregation_flattens_only_a_thin_tail():
    rng = np.random.default_rng(1)
    fat, thin = rng.pareto(1, 5000), rng.exponential(size=5000)
    for sample, expected in ((fat, pytest.approx(1, abs=0.3)), (thin, pytest.approx(0.4, abs=0.3))):
        single, summed = (
            dg.mean_excess(sample, size, standardise=True)["mean_excess"] for size in (1, 50)
        )
        assert summed.iloc[-10:].mean() / single.iloc[-10:].mean() == expected


def test_hill_band_has_its_coverage():
    rows = [dg.hill_curve(sample).loc[20] for sample in stats.pareto(2).rvs((400, 50), 1)]
    assert np.mean([row["lower"] < 0.5 < row["upper"] for row in rows]) == pytest.approx(
        0.9, abs=0.045
    )


@pytest.mark.parametrize(
    ("law", "expected", "tolerance"),
    [
        (stats.uniform(), 0.5, 1e-5),
        (stats.norm(), 0.5, 1e-5),
        (stats.expon(), 0.75, 1e-6),
        (stats.pareto(1), np.pi**2 - 9, 1e-6),
        (bt.tails.GPD(1, 7, 3), np.pi**2 - 9, 1e-6),
        (stats.burr12(1, 2), 0.824, 1e-3),
        (stats.burr12(3.9, 0.5), 0.748, 1e-3),
    ],
)
def test_obesity_of_laws_and_of_their_samples(law, expected, tolerance):
    assert dg.obesity_index(law) == pytest.approx(expected, abs=tolerance)
    index = dg.obesity_index(law.rvs(20_000, random_state=1))
    assert not index.exact
    assert abs(index - expected) < 4 * index.standard_error < 0.02


def test_obesity_of_a_small_sample_counts_every_set_and_ties_as_half():
    sample = np.sort(TIED[:25])
    expected = np.mean(
        [(np.sign(a + d - b - c) + 1) / 2 for a, b, c, d in itertools.combinations(sample, 4)]
    )
    assert dg.obesity_index(sample).exact
    assert dg.obesity_index(sample) == dg.obesity_index(sample / 10) == pytest.approx(expected)
    assert dg.obesity_index(TIED, upper_tail=0.1) == dg.obesity_index(np.sort(TIED)[-30:])
    assert dg.obesity_index(stats.pareto(1), upper_tail=0.1) == pytest.approx(
        np.pi**2 - 9, abs=1e-6
    )


@pytest.mark.parametrize(("size", "samples"), [(30, 100), (300, 60)])
def test_obesity_standard_error_is_the_real_spread(size, samples):
    found = [dg.obesity_index(sample) for sample in stats.expon().rvs((samples, size), 1)]
    assert np.std(found) / np.mean([index.standard_error for index in found]) == pytest.approx(
        1, abs=0.27
    )


@pytest.mark.parametrize(
    ("law", "n", "expected"), [(stats.pareto(1), 50, 0.5), (stats.norm(), 10, 0.232)]
)
def test_chance_that_the_largest_doubles_the_next(law, n, expected):
    samples = np.maximum(law.rvs((2000, n), 1), 1e-9)
    assert np.mean([dg.top_two_ratio(x).iloc[-1] > 2 for x in samples]) == pytest.approx(
        expected, abs=0.035
    )


def test_record_count_law_matches_enumeration():
    counts = [len(dg.records(order)) for order in itertools.permutations(range(5))]
    assert_allclose(dg.record_count_law(5), np.bincount(counts)[1:] / 120)
    law = dg.record_count_law(100_000)
    assert (law.sum(), law @ law.index) == pytest.approx((1, (1 / np.arange(1, 100_001)).sum()))


def test_record_test_keeps_its_law_under_ties_and_finds_a_trend():
    rng = np.random.default_rng(1)
    tests = pd.DataFrame([dg.record_test(rng.integers(3, size=40), rng) for _ in range(500)])
    assert tests["records"].mean() == pytest.approx(tests["expected"][0], abs=0.25)
    assert dg.record_test(rng.exponential(size=500) * np.exp(np.arange(500) / 20))["p_more"] < 1e-4


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (stats.expon(), "looks finite", "looks finite"),
        (stats.uniform(), "looks finite", "looks finite"),
        (stats.pareto(1.4), "looks finite", "looks infinite"),
        (stats.pareto(0.7), "looks infinite", "looks infinite"),
    ],
)
def test_reading_of_known_laws(law, mean, variance):
    found = dg.diagnose(law.rvs(20_000, 1))
    assert (found.moments[1], found.moments[2]) == (mean, variance)
    assert found.warnings == ()


def test_reading_is_cautious_and_notices_order():
    assert dg.diagnose(stats.pareto(1).rvs(100, 1)).moments[1] == "unclear"
    assert "sorted by size" in repr(dg.diagnose(np.sort(TIED)))
    assert "tend to grow" in dg.diagnose((TIED + 1) * np.linspace(1, 30, 300)).warnings[0]


@pytest.mark.parametrize(
    "sample",
    [TIED, [5] * 20, [0] * 30 + [1, 2], np.random.default_rng(1).pareto(1, 200_000)],
    ids=len,
)
def test_panel_draws_any_sample_with_few_points(sample):
    found = dg.diagnose(sample)
    json.dumps(found.to_dict(), allow_nan=False)
    figure = found.plot()
    figure.canvas.draw()
    assert max(len(line.get_xdata()) for ax in figure.axes for line in ax.lines) < 1100


def test_hidden_moment_plots():
    law = stats.pareto(3)
    assert bt.plots.plot_law(dg.HiddenMomentLaw(law, 50)).lines
    assert bt.plots.plot_law(dg.RecordLaw(law, 50)).lines
    ax = bt.plots.plot_hidden_moments(dg.expected_hidden_moment(law, [1, 10, 100]), "exact")
    assert (
        len(bt.plots.plot_hidden_moments(dg.hidden_moment_path(law.rvs(999, 1)), ax=ax).lines) == 2
    )
