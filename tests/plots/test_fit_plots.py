"""The figures of a fit show what they claim to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayestail.tails.families import FAMILIES


def line(ax, start):
    return next(line for line in ax.lines if line.get_label().startswith(start))


def test_tail_plot_runs_from_the_data_out_to_the_bound(direct_fit):
    ax = direct_fit.plot_tail()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert_allclose(line(ax, "Data").get_xydata()[0], [4.9e6, 1 / 1151])
    assert_allclose(line(ax, "Real").get_xydata()[-1], [3.2e8, 0], atol=1e-12)
    assert line(ax, "Apparent").get_ydata()[-1] > 1e-5


def test_risk_plot_matches_the_measures(direct_fit):
    period, shortfall = line(direct_fit.plot_risk(), "ES").get_xydata()[20]
    assert_allclose(shortfall, direct_fit.expected_shortfall(1 - 1 / period).median())


def test_qq_plot_of_a_good_fit_follows_the_diagonal(direct_fit):
    expected, observed = line(direct_fit.plot_qq(), "Data").get_data()
    assert np.median(np.abs(np.log(observed / expected))) < 0.1


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_draws_with_uncertain_bound_and_censoring(direct_fit, breaches, family):
    fit = direct_fit.refit(
        family=family, upper_bound="Between(1e8, 1e9)", censored=breaches["loss"] > 3e6, draws=100
    )
    for plot in (fit.plot_tail, fit.plot_risk, fit.plot_qq):
        ax = plot()
        ax.figure.canvas.draw()
        assert ax.collections
    assert len(fit.plot_prior_posterior().axes) == len(fit.priors) - 1
