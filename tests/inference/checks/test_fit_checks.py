"""The checks of a single fit."""

import re

import numpy as np
import pytest
from scipy import stats

import bayestail as bt
from bayestail.inference.checks import cross_validation
from bayestail.inference.checks.quadratic_forms import chance_above


def quick_fit(losses, threshold, **options):
    defaults = {"upper_bound": 1e12, "sampler": "direct", "draws": 100, "random_seed": 1}
    return bt.fit(losses, threshold, **defaults | options)


def failed(fit):
    return set(fit.checks().query("not passed")["code"])


def rounded(share, seed=0):
    rng = np.random.default_rng(seed)
    losses = 1e4 * (rng.random(3000) ** -0.8 - 1)
    return losses, np.where(rng.random(3000) < share, np.round(losses, -4), losses)


@pytest.mark.parametrize("value", [0.5, 4.0, 9.0, 40.0])
def test_quadratic_form_matches_chi_square_and_f(value):
    assert chance_above(np.ones(4), value) == pytest.approx(stats.chi2.sf(value, 4), rel=0.05)
    weights = np.array([1 / 3] * 3 + [-value / 8] * 8)
    assert chance_above(weights, 0.0) == pytest.approx(stats.f.sf(value, 3, 8), rel=0.05)


@pytest.mark.parametrize("is_censored", [False, True])
def test_p_values_of_a_true_model_are_uniform(is_censored):
    p_values = []
    for seed in range(150):
        losses = bt.tails.GPD(0.6, 1).rvs(120, seed)
        limit = 6 if is_censored else np.inf
        fit = quick_fit(np.minimum(losses, limit), 0, censored=losses > limit)
        p_values.append(fit.checks().set_index("code")["p_value"][["tail_fit", "size_drift"]])
    for column in np.transpose(p_values):
        assert stats.kstest(column, "uniform").pvalue > 0.001


def test_sound_fit_lists_its_checks_and_keeps_them_when_saved(direct_fit, tmp_path):
    checks = direct_fit.checks()
    assert checks["passed"].all()
    assert {"tail_fit", "largest_losses", "heaps", "size_drift", "ess"} < set(checks["code"])
    direct_fit.save(tmp_path / "fit.nc")
    assert bt.load(tmp_path / "fit.nc").checks().equals(checks)


def test_threshold_below_what_was_recorded_gives_one_warning():
    fit = quick_fit(2e4 * np.random.default_rng(1).random(2000) ** -0.8, 1e4)
    (warning,) = fit.warnings
    assert "Raise the threshold to 20,0" in warning
    assert "tail_fit" in failed(fit)


def test_a_few_losses_of_another_kind_are_seen():
    rng = np.random.default_rng(1)
    losses = rng.permutation([*bt.tails.GPD(0.3, 1).rvs(294, rng), *rng.lognormal(5.3, 0.5, 6)])
    assert "largest_losses" in failed(quick_fit(losses, 0))


@pytest.mark.parametrize("threshold", [19_999, 20_000])
def test_heaps_are_named_with_a_threshold_that_is_safe(threshold):
    losses = rounded(1.0)[1]
    (warning,) = quick_fit(losses, threshold).warnings
    safe = quick_fit(
        losses, float(re.search(r"threshold of ([\d,]+)", warning)[1].replace(",", ""))
    )
    assert not failed(safe) & {"heaps", "threshold_gap", "tail_fit"}
    assert np.median(safe.law.xi) == pytest.approx(0.8, abs=0.12)


@pytest.mark.parametrize("threshold", [None, "75%", "85%", "auto"])
@pytest.mark.parametrize("share", [0.5, 1.0])
def test_chosen_thresholds_keep_clear_of_heaps(threshold, share):
    exact, heaped = rounded(share)
    fit = quick_fit(heaped, threshold)
    assert "heaps" not in failed(fit)
    ratio = (
        fit.value_at_risk(0.999).median()
        / quick_fit(exact, fit.threshold).value_at_risk(0.999).median()
    )
    assert ratio == pytest.approx(1, abs=0.2)


def test_thresholds_stay_where_nothing_is_heaped():
    losses = rounded(0)[0]
    assert quick_fit(losses, "85%").threshold == np.quantile(losses, 0.85)
    limited = quick_fit(np.minimum(losses, 6e4), "85%", censored=losses > 6e4)
    assert limited.threshold == np.quantile(losses, 0.85)


@pytest.mark.parametrize(
    ("name", "at_odds", "agreeing"),
    [
        ("xi", "Between(0.2, 0.5)", "Between(1.1, 1.6)"),
        ("sigma", "Between(1e5, 3e5)", "Between(5e3, 2e4)"),
        ("tail_fraction", "Beta(50, 950)", "Beta(180, 820)"),
    ],
)
def test_prior_at_odds_with_the_data_gives_one_warning(direct_fit, name, at_odds, agreeing):
    (warning,) = direct_fit.refit(priors={name: at_odds}).warnings
    assert f"prior of {name} conflicts" in warning
    assert not direct_fit.refit(priors={name: agreeing}).warnings


def test_sorted_losses_are_no_drift_but_growing_ones_are():
    losses = bt.tails.GPD(0.5, 1).rvs(400, 1)
    assert not quick_fit(np.sort(losses), 0).warnings
    assert "size_drift" in failed(quick_fit(losses * np.geomspace(1, 3, 400), 0))


def test_bound_that_the_data_did_not_move_is_not_called_pressed(direct_fit):
    for bound in ("Uniform(1e8, 1e10)", "Pareto(0.3, 1e8)", "LogUniform(1e7, 1e9)"):
        assert failed(direct_fit.refit(upper_bound=bound)) == {"bound_unlearnt"}


def test_uncertain_bound_that_hardly_matters_gives_no_warning():
    assert not quick_fit(
        bt.tails.GPD(0.2, 1).rvs(300, 1), 0, upper_bound="Between(1e6, 1e8)"
    ).warnings


@pytest.mark.parametrize(
    ("setting", "value", "code"),
    [("HIGHEST_PARETO_K", -1, "pareto_k"), ("_RULE_SIZE", 2, "compression")],
)
def test_unreliable_cross_validation_is_reported(direct_fit, monkeypatch, setting, value, code):
    def study():
        return bt.sensitivity_study(direct_fit, thresholds=[5500], parts=[], progressbar=False)

    assert not study().warnings
    assert code not in failed(direct_fit.refit(threshold="auto"))
    monkeypatch.setattr(cross_validation, setting, value)
    assert code in failed(direct_fit.refit(threshold="auto"))
    assert "scores of 2 scenarios" in study().warnings[0]


def test_amounts_of_one_significant_figure_gather_more_from_above():
    exact = 1e4 * (np.random.default_rng(1).random(6000) ** -0.8 - 1)
    unit = 10 ** np.floor(np.log10(exact))
    losses = np.round(exact / unit) * unit
    assert "heaps" in failed(quick_fit(losses, 95_000))
    fit = quick_fit(losses, f"{100 * np.mean(exact < 1e5):.0f}%")
    assert fit.threshold == 150_000
    assert "unmarked_limit" not in failed(quick_fit(losses[losses < 6.5e5], 150_000))
