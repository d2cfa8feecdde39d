"""Capital from books that were spoiled in the recording, against their known truth."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import spoiled
from numpy.testing import assert_allclose
from scipy import stats

import bayestail as bt
from bayestail.capital.model.counts import YearlyCounts


def rates(capital):
    posterior = capital.idata["posterior"]
    large = posterior["rate"] * posterior["tail_fraction"]
    return large, posterior["rate"] - large


@pytest.mark.parametrize("ways", [*([way] for way in spoiled.WAYS), spoiled.WAYS], ids="+".join)
def test_large_spoiled_book_gives_the_truth(ways):
    capital = spoiled.capital_of(*spoiled.spoiled(np.random.default_rng(1), ways, scale=30))
    large, small = rates(capital)
    for draws, truth in (
        (capital.idata["posterior"]["xi"], spoiled.XI),
        (large / 30, spoiled.LARGE),
    ):
        assert abs(draws.mean() - truth) < 3.5 * draws.std() < 0.15 * truth
    assert small.mean() / 30 == pytest.approx(spoiled.SMALL, rel=0.1)


@pytest.mark.slow
def test_bands_cover_the_truth_when_all_is_spoiled_at_once():
    books = (spoiled.spoiled(np.random.default_rng(seed), spoiled.WAYS) for seed in range(40))
    ranks = [
        spoiled.ranks(spoiled.capital_of(*book, draws=50, random_seed=i))
        for i, book in enumerate(books)
    ]
    for column in np.transpose(ranks):
        assert stats.kstest(column, "uniform").pvalue > 0.001
        assert np.mean((column > 0.05) & (column < 0.95)) >= 0.75


@pytest.mark.parametrize("trend", [True, "drift"])
def test_falling_limits_and_growing_exposure_are_no_trend(trend):
    book = spoiled.spoiled(np.random.default_rng(1), spoiled.WAYS, scale=10)
    capital = spoiled.capital_of(*book, trend=trend)
    assert abs(capital.idata["posterior"]["trend"].mean()) < 0.015
    assert_allclose([rate.median() / 10 for rate in rates(capital)], [30, 90], 0.15)


@pytest.mark.parametrize("trend", [False, True, "drift"])
def test_correction_for_other_weights_matches_a_new_fit(trend):
    counts, edges = np.array([9.0, 14, 8, 13, 30, 24, 33, 29]), np.arange(9.0)
    weights, ratios = np.repeat([0.4, 1], 4), np.repeat([1.25, 1], 4)
    series, other = (
        YearlyCounts(counts, edges, "poisson", trend, w) for w in (weights, weights * ratios)
    )
    rate, refitted = (each.sample((40_000,), 1) for each in (series, other))
    assert_allclose(
        series.correction(rate, ratios), np.median(refitted.mean) / np.median(rate.mean), 0.012
    )


def test_cells_have_recordings_of_their_own_and_pool():
    rng = np.random.default_rng(1)
    ways = {"A": spoiled.WAYS[:4], "B": ["index", "exposure"], "thin": spoiled.WAYS[:3]}
    books = {
        name: spoiled.spoiled(rng, own, 0.02 if name == "thin" else 2) for name, own in ways.items()
    }
    table = pd.concat(own.assign(group=name) for name, (own, _) in books.items())
    capital = spoiled.capital_of(table, {name: own for name, (_, own) in books.items()}, trend=True)
    assert "xi_mean" in capital.idata["posterior"]
    for draws, truth in (
        (rates(capital)[0], [60, 60, 0.6]),
        (capital.idata["posterior"]["xi"], 0.7),
    ):
        assert (abs(draws.mean(("chain", "draw")) - truth) < 3 * draws.std(("chain", "draw"))).all()
    assert "A, thin: from 10,400 up" in " ".join(repr(capital).split())


@pytest.mark.parametrize("ways", [["limit"], spoiled.WAYS], ids=["limits", "all"])
def test_backtest_does_not_hold_the_recording_against_the_model(ways):
    table, recording = spoiled.spoiled(np.random.default_rng(1), ways, scale=3)
    backtest = spoiled.capital_of(table, recording).backtest(2010, rolling=True, progressbar=False)
    years = backtest.table
    assert not [text for text in backtest.warnings if not text.startswith("Earlier")]
    assert 0.25 < years["total_percentile"].mean() < 0.75
    assert 0.2 < years["exceedances_percentile"].mean() < 0.8
    if ways == ["limit"]:
        assert (years["recorded_total"] < years["total_median"]).all()


def test_backtest_puts_back_what_a_raised_limit_hid():
    table = spoiled.spoiled(np.random.default_rng(1), (), scale=3)[0]
    whole = table.groupby(table["date"].dt.year)["loss"].sum()[-5:]
    table = table[(table["date"] < "2016") | (table["loss"] >= 2e5)]
    capital = spoiled.capital_of(table, bt.Recording(reported_from={2006: 0, 2016: 2e5}))
    assert_allclose(capital.backtest(2015, progressbar=False).table["total"], whole, 0.08)


@pytest.fixture(scope="module")
def capital():
    return spoiled.capital_of(*spoiled.spoiled(np.random.default_rng(2), spoiled.WAYS))


def test_saved_result_keeps_its_recording(capital, tmp_path):
    capital.save(tmp_path / "capital.nc")
    loaded = bt.load(tmp_path / "capital.nc")
    assert json.dumps(loaded.to_dict()) == json.dumps(capital.to_dict())
    first, second = (each.backtest(2018, progressbar=False).table for each in (capital, loaded))
    assert first.equals(second)
    (fit,) = loaded.fits.values()
    assert_allclose(fit.refit(sampler="direct").law.xi, fit.law.xi)


def test_sensitivity_keeps_the_recording_in_every_scenario(capital, tmp_path):
    study = bt.sensitivity_study(capital, thresholds=[1.5e5, 3e5], progressbar=False)
    assert not "".join(study.scenarios["reason"])
    medians = study.summary().query("measure == 'expected_loss'").set_index("scenario")["median"]
    similar = medians[medians.index.str.contains("threshold|power|wider|without the largest")]
    assert_allclose(similar, medians["baseline"], 0.25)
    study.save(tmp_path / "study.nc")
    assert "in 2021 prices" in repr(bt.load(tmp_path / "study.nc"))


def test_every_table_says_which_years_prices_it_shows(capital, tmp_path):
    backtest, (fit,) = capital.backtest(2018, progressbar=False), capital.fits.values()
    frames = (
        capital.summary(),
        capital.allocation(),
        fit.summary(),
        fit.predictive(),
        backtest.table,
    )
    assert {frame.columns.name for frame in frames} == {"2021 prices"}
    for result in (capital, fit, backtest):
        page = result._repr_html_()
        assert page.count("<table>") == page.count("in 2021 prices</caption>")
    capital.report(tmp_path / "report.xlsx", backtest=backtest, progressbar=False)
    titles = [sheet["A1"].value for sheet in openpyxl.load_workbook(tmp_path / "report.xlsx")]
    assert {title for title in titles[1:] if not title.endswith("in 2021 prices")} == {
        "Every check that ran",
        "What was read",
        "The largest losses",
        "The severity parameters",
        "What is needed to reproduce these figures",
    }


STUDY = """
seed = 1
[data]
file = "book.csv"
{columns}
[model]
threshold = 1e5
sampler = "direct"
draws = 100
levels = [0.995]
[upper_bound]
value = 1e10
rationale = "Simulated."
{tables}
"""


def run(tmp_path, table, columns="", tables=""):
    table.to_csv(tmp_path / "book.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY.format(columns=columns, tables=tables))
    return bt.run_study(tmp_path / "study.toml", tmp_path / "out", progressbar=False)


def test_one_file_gives_one_figure_in_a_study_and_through_pandas(tmp_path):
    table = spoiled.spoiled(np.random.default_rng(1), ())[0]
    table = table.assign(loss=table["loss"].clip(upper=4e5), censored=table["loss"] > 4e5)
    direct = bt.fit(
        table["loss"],
        1e5,
        1e10,
        censored=table["censored"],
        sampler="direct",
        draws=100,
        random_seed=1,
    )
    assert_allclose(run(tmp_path, table).law.xi, direct.law.xi, 1e-6)


def test_study_reads_its_index_and_its_cells_recordings(tmp_path):
    table, recording = spoiled.spoiled(np.random.default_rng(1), spoiled.WAYS[:5])
    table["group"] = np.where(table.index % 2, "A", "B")
    pd.Series(recording.index, name="CPI").to_csv(tmp_path / "cpi.csv", index_label="Year")
    pd.Series(recording.exposure, name="n").to_csv(tmp_path / "size.csv", index_label="In")
    tables = """[capital]
[recording]
index = "cpi.csv"
rounded_to = 20_000
reported_from = { 2006 = 150_000, 2011-07-01 = 100_000, 2016 = 10_000 }
[recording.cells.A]
exposure = { file = "size.csv", column = "n", date = "In" }"""
    result = run(tmp_path, table, 'limit = "limit"', tables)
    other = bt.Recording(**vars(recording) | {"exposure": None})
    direct = spoiled.capital_of(table, {"A": recording, "B": other}, period=None)
    assert_allclose(result.summary()["median"], direct.summary()["median"], 1e-6)
    assert "Capital counts losses from 10,400 up" in (tmp_path / "out/report.html").read_text(
        "utf-8"
    )
    with pytest.raises(bt.InputError, match=r"in \[recording.cells.A\].*rounded_to"):
        run(tmp_path, table, tables="[capital]\n[recording.cells.A]\nrounded = 5")


@pytest.mark.parametrize("trend", [False, True, "drift"])
def test_small_policies_that_come_and_go_are_no_trend(trend, tmp_path):
    rng = np.random.default_rng(1)
    table = spoiled.spoiled(rng, (), scale=10)[0]
    table["limit"] = np.where(
        rng.random(len(table)) < (2020 - table["date"].dt.year) / 12, 6e4, 1e7
    )
    capital = spoiled.capital_of(
        table.assign(loss=table["loss"].clip(upper=table["limit"])), None, trend=trend
    )
    assert_allclose([rate.median() / 10 for rate in rates(capital)], [30, 90], 0.12)
    assert capital.checks().query("code.str.contains('count_drift')")["passed"].all()
    capital.save(tmp_path / "capital.nc")
    assert repr(bt.load(tmp_path / "capital.nc")) == repr(capital)


def test_saved_period_may_be_longer_than_the_dates(tmp_path):
    table = spoiled.spoiled(np.random.default_rng(1), (), scale=0.3)[0]
    capital = spoiled.capital_of(table, None, period=(2004, 2021))
    capital.save(tmp_path / "capital.nc")
    assert bt.load(tmp_path / "capital.nc").yearly_counts().equals(capital.yearly_counts())
