"""Bad years, against a simulation of every loss."""

import books
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayestail as bt

YEARS = 600_000


@pytest.fixture(scope="module")
def simulated(capital):
    """Draw predictive years; give the cells' totals, the largest losses and the laws."""
    rng, posterior = np.random.default_rng(1), capital.idata["posterior"]
    draws, totals, largest = rng.integers(400, size=YEARS), [], np.zeros(YEARS)
    laws = []
    for name, fit in capital.fits.items():
        own = {
            key: posterior[key].sel(cell=name).values.ravel()
            for key in ("rate", "tail_fraction", "xi", "sigma")
        }
        large = own["rate"] * own["tail_fraction"]
        years = np.repeat(np.arange(YEARS), rng.poisson(large[draws]))
        losses = bt.tails.DualGPD(
            own["xi"][draws[years]], own["sigma"][draws[years]], fit.threshold, 1e6
        ).rvs(random_state=rng)
        law = bt.tails.DualGPD(own["xi"][draws], own["sigma"][draws], fit.threshold, 1e6)
        laws.append((large[draws], law))
        np.maximum.at(largest, years, losses)
        recorded = fit.idata["constant_data"]["losses"].values
        small = (own["rate"] - large)[draws] * recorded[recorded <= fit.threshold].mean()
        totals.append(np.bincount(years, losses, YEARS) + small)
    return np.array(totals), largest, laws


@pytest.mark.parametrize("amount", [8000, 1e5])
def test_chance_and_make_up_of_a_bad_year(capital, simulated, amount):
    (cells, largest, laws), table = simulated, capital.reverse_stress(amount, 0.9)
    bad = (totals := cells.sum(axis=0)) > amount
    found = table["predictive"]
    # Asmussen and Kroese's estimate: the rate of a further loss that is the largest, and is enough.
    chance = np.mean(sum(rate * law.sf(np.maximum(largest, amount - totals)) for rate, law in laws))
    assert_allclose(found[["probability", "once_in_years"]], [chance, 1 / chance], rtol=0.01)
    assert_allclose(found["largest_loss_share"], (largest / totals)[bad].mean(), atol=0.01)
    assert_allclose(found.iloc[3:], (cells / totals)[:, bad].mean(axis=1), atol=0.01)
    assert (table["eti90_lb"] < table["eti90_ub"]).all()


def test_bad_year_of_many_light_losses():
    table = books.cell(np.random.default_rng(1), large=200, xi=-0.2)
    capital = bt.allocate_capital(
        table, 1e5, 1e9, levels=[0.999], sampler="direct", draws=10, random_seed=1
    )
    amount = capital.allocation()["allocated"].sum()
    found = capital.reverse_stress(amount).loc["largest_loss_share", "median"]
    yearly = table.groupby(table["date"].dt.year)["loss"].max().mean()
    assert found == pytest.approx(yearly / amount, rel=0.1)


def test_amount_out_of_reach_has_no_make_up(capital):
    table = capital.reverse_stress(1e9)
    assert table.loc["probability"].max() < 1e-8
    assert table.iloc[2:].isna().all(axis=None)
    with pytest.raises(bt.InputError, match="above 0"):
        capital.reverse_stress(0)


def test_curve_shows_the_chances_and_the_years_that_were_seen(capital, book):
    curve, *_, seen, _ = capital.plot_exceedance().lines
    totals = book.groupby(book["date"].dt.year)["loss"].sum()
    assert_allclose(seen.get_xdata(), totals.sort_values(ascending=False))
    amounts, chances = curve.get_xdata()[:25:6], curve.get_ydata()[:25:6]
    assert_allclose(
        chances, capital.exceedance_probability(amounts).median(("chain", "draw")), rtol=0.15
    )
