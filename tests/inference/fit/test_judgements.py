"""Judgements in one fit, against published values and importance sampling written here."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestail as bt
from bayestail import Judgement

U, H = 10_000, 3.2e8
WORKSHOP = Judgement(1e7, once_in_losses=2000, factor=2, source="March <b>workshop</b>")
DIRECT = {"sampler": "direct", "random_seed": 1}


@pytest.fixture(scope="module")
def judged(breaches):
    return bt.fit(breaches["loss"], U, H, judgements=[WORKSHOP], draws=5000, **DIRECT)


def draws(fit, name):
    return fit.idata["posterior"][name].values.ravel()


def weights(fit, judgements):
    """Weigh the draws of a fit without judgements, by SciPy's generalized Pareto law."""
    xi, sigma, fraction = (draws(fit, name) for name in ("xi", "sigma", "tail_fraction"))
    bound = fit.upper_bound if isinstance(fit.upper_bound, float) else draws(fit, "upper_bound")
    total = 1.0
    for each in judgements:
        excess = -bound * np.log1p(-(each.amount - fit.threshold) / (bound - fit.threshold))
        rate = fraction * stats.genpareto.sf(excess, xi, scale=sigma)
        total *= stats.norm.pdf(
            1.6449 * np.log(rate * each.once_in_losses + 1e-300) / np.log(each.factor)
        )
    return total


def assert_same_law(found, plain, weight):
    """Check the 5%, 50% and 95% points, to four standard errors."""
    shares = np.array([0.05, 0.5, 0.95])
    points = np.quantile(plain, shares, weights=weight, method="inverted_cdf")
    variance = shares * (1 - shares) * (2 / found.size + weight @ weight / weight.sum() ** 2)
    assert (np.abs((found[:, None] <= points).mean(axis=0) - shares) < 4 * np.sqrt(variance)).all()


@pytest.mark.parametrize("sampler", ["direct", "nuts"])
def test_reference_values(judged, sampler):
    summary = judged.refit(sampler=sampler, progressbar=False).summary(0.9, "eti").iloc[:, :3]
    assert_allclose(summary.loc["xi"], [1.272, 1.118, 1.454], atol=0.01)
    assert_allclose(summary.loc["value_at_risk[99.9%]"], [7.93e6, 4.39e6, 16.3e6], rtol=0.04)


def limited(losses):
    years = 2000 + np.arange(len(losses)) % 10
    table = pd.DataFrame({"loss": losses, "date": years})
    return table[(years >= 2006) | (table["loss"] >= 40_000)]


CASES = {
    "several": ({}, [(2e4, 9, 1.15), (1e6, 200, 1.5), (1e8, 8000, 3)]),
    "at the threshold": ({}, [(U, 5.5, 1.1)]),
    "uncertain H": ({"upper_bound": "LogUniform(1e8, 1e10)"}, [(8e7, 20_000, 2)]),
    "reporting limit": (
        {"recording": bt.Recording(reported_from={2000: 40_000, 2006: 0})},
        [(2e4, 9, 1.15), (1e7, 900, 2)],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_against_importance_sampling(breaches, name):
    options, said = CASES[name]
    losses = limited(breaches["loss"]) if "recording" in options else breaches["loss"]
    judgements = [Judgement(x, once_in_losses=n, factor=k) for x, n, k in said]
    plain = bt.fit(losses, U, **{"upper_bound": H} | options, draws=20_000, levels=[0.99], **DIRECT)
    fit, weight = plain.refit(judgements=judgements, draws=2000), weights(plain, judgements)
    for quantity in ("xi", "sigma", "tail_fraction", "value_at_risk", "expected_shortfall"):
        assert_same_law(draws(fit, quantity), draws(plain, quantity), weight)
    assert (
        abs(np.median(draws(fit, "value_at_risk")) / np.median(draws(plain, "value_at_risk")) - 1)
        > 0.03
    )


def test_the_users_model_holds_the_judgement(judged):
    point = judged.model.initial_point()
    term = judged.model.compile_logp(judged.model["judgements"])(point)
    values = judged.model.compile_fn(
        judged.model.replace_rvs_by_values(
            [judged.model[n] for n in ("xi", "sigma", "tail_fraction")]
        ),
        inputs=judged.model.value_vars,
    )(point)
    rate = values[2] * bt.tails.DualGPD(*values[:2], U, H).sf(1e7)
    assert_allclose(term, -((1.64485 * np.log(2000 * rate) / np.log(2)) ** 2) / 2, rtol=1e-4)


def test_what_the_judgement_did(judged, tmp_path):
    judged.save(tmp_path / "fit.nc")
    loaded = bt.load(tmp_path / "fit.nc")
    row = loaded.judgements(0.9, "eti").iloc[0]
    assert_allclose(row["data"], 640, rtol=0.03)
    assert_allclose(
        row[["expert_eti90_lb", "expert", "expert_eti90_ub"]].astype(float), [1000, 2000, 4000]
    )
    assert_allclose(row["combined"], 1 / judged.exceedance_probability([1e7]).median(), rtol=1e-6)
    assert loaded.to_dict() == judged.to_dict()
    assert loaded.refit().summary().equals(judged.summary())
    assert len(loaded.plot_judgements().lines) == 6
    loaded.refit(draws=100).report(tmp_path / "report.html", progressbar=False)
    assert "March &lt;b&gt;workshop" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_conflict_gets_one_warning_with_both_figures(judged):
    assert not judged.warnings
    with pytest.warns(
        bt.TailWarning, match=r"once in 100,000 losses.*once in 6\d\d losses"
    ) as caught:
        judged.refit(judgements=[Judgement(1e7, once_in_losses=1e5, factor=2)], draws=1000)
    assert [each.message.code for each in caught] == ["judgement_conflict"]


def test_judgements_carry_a_handful_of_losses_and_the_threshold_keeps_below_them(breaches):
    said = [Judgement(3e4, once_in_losses=10), Judgement(1e7, once_in_losses=1000)]
    assert bt.fit([500, 900, 12_000], U, H, judgements=said, **DIRECT).n_exceedances == 1
    low = [Judgement(4000, once_in_losses=3)]
    assert bt.fit(breaches["loss"], "auto", H, judgements=low, **DIRECT).threshold <= 4000


def test_priors_alone_against_direct_simulation(tmp_path):
    priors = {
        "xi": "Uniform(0.5, 1.5)",
        "sigma": "LogNormal(9, 0.5)",
        "tail_fraction": "Beta(4, 16)",
    }
    prior = bt.sample_prior(U, H, priors=priors, levels=[0.999], draws=20_000, random_seed=1)
    rng, size = np.random.default_rng(2), 80_000
    xi, sigma, fraction = (
        rng.uniform(0.5, 1.5, size),
        rng.lognormal(9, 0.5, size),
        rng.beta(4, 16, size),
    )
    quantile = U - (H - U) * np.expm1(-stats.genpareto.isf(0.001 / fraction, xi, scale=sigma) / H)
    assert_same_law(draws(prior, "value_at_risk"), quantile, np.ones(size))
    judged = prior.refit(judgements=[WORKSHOP], draws=1000)
    assert_same_law(
        draws(judged, "value_at_risk"), draws(prior, "value_at_risk"), weights(prior, [WORKSHOP])
    )
    judged.save(tmp_path / "prior.nc")
    loaded = bt.load(tmp_path / "prior.nc")
    assert "no losses" in str(loaded)
    assert all(plot() for plot in (loaded.plot_tail, loaded.plot_risk, loaded.plot_prior_posterior))
    loaded.report(tmp_path / "prior.xlsx", progressbar=False)
    assert not loaded.warnings


def test_calibration_with_a_simulated_expert():
    said = [
        Judgement(5, once_in_losses=50, factor=1.5),
        Judgement(200, once_in_losses=900, factor=2),
    ]
    priors = {"xi": "Normal(1, 0.3)", "tail_fraction": "Beta(5, 20)"}
    result = bt.calibrate(
        15,
        1,
        1e6,
        priors=priors,
        judgements=said,
        replications=200,
        random_seed=1,
        progressbar=False,
    )
    assert result.passed
    assert "tail_fraction" in result.summary().index


def one(amount=1e7, **options):
    return [Judgement(amount, **options or {"once_in_losses": 100})]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: one(H), "none can exceed the upper bound"),
        (lambda: one(9999), "below the threshold"),
        (lambda: one() + one(1e6, once_in_losses=500), "larger amount cannot"),
        (lambda: one(once_in_losses=100, factor=1), "factor must be above 1"),
        (lambda: one(once_in_losses=0.5), "above 1"),
        (lambda: one(once_in_years=100), "counts years.*once_in_losses"),
        (lambda: one(once_in_years=100, once_in_losses=5), "either"),
        (lambda: one(factor=2), "either"),
        (lambda: one(np.nan), "finite"),
        (lambda: [{"amount": 1e7}], "must be a list"),
        (
            lambda: one(once_in_losses=9, cell="A") + one(once_in_losses=9, cell="B"),
            "several cells",
        ),
    ],
)
def test_errors(breaches, make, message):
    with pytest.raises(bt.InputError, match=message):
        bt.fit(breaches["loss"], U, H, judgements=make(), **DIRECT)
