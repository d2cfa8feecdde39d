"""A family without ξ and σ is one file, and works everywhere once it is listed."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestail as bt
from bayestail.tails.families import FAMILIES
from bayestail.tails.formulas import Formulas
from bayestail.tails.law import TailLaw
from bayestail.tails.parameters import Parameter

POWER = Parameter("power", "Power k", 0.0, lambda _: "LogNormal(mu=0, sigma=1)", is_log=True)
WIDTH = Parameter(
    "width",
    "Width w",
    default_prior=lambda excesses: f"LogNormal(mu={math.log(excesses.median)}, sigma=2)",
    is_log=True,
    is_amount=True,
)


class WeibullFormulas(Formulas):
    def hazard(self, loss):
        return ((loss - self.threshold) / self.width) ** self.power

    def log_density(self, loss):
        hazard = self.hazard(loss)
        return self.xp.log(self.power * hazard / (loss - self.threshold)) - hazard

    def quantile(self, hazard):
        return self.threshold + self.width * hazard ** (1 / self.power)


class Weibull(TailLaw):
    family = "weibull"
    parameters = (POWER, WIDTH)
    formulas_of = WeibullFormulas

    def __init__(self, power, width, threshold):
        self._set(power=power, width=width, threshold=threshold)


EXACT = stats.weibull_min(0.6, 1, 20)
LOSSES = EXACT.rvs(600, random_state=1)
QUICK = {"family": "weibull", "sampler": "direct", "random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(FAMILIES, "weibull", Weibull)


def test_law_has_every_measure():
    law = Weibull(0.6, 20, 1)
    assert_allclose([law.mean(), law.moment(2)], [EXACT.mean(), EXACT.moment(2)], rtol=1e-8)
    beyond = EXACT.expect(lb=EXACT.ppf(0.99), conditional=True)
    assert_allclose(law.expected_shortfall(0.99), beyond, rtol=1e-7)


@pytest.mark.slow
def test_both_samplers_the_study_the_file_and_the_report(tmp_path):
    fit = bt.fit(LOSSES, 1, **QUICK)
    power, _, width = stats.weibull_min.fit(LOSSES, floc=1)
    for each in (fit, fit.refit(sampler="nuts", progressbar=False)):
        assert_allclose(each.summary().loc[["power", "width"], "median"], [power, width], rtol=0.02)
    assert bt.compare([fit.refit(family="gpd"), fit]).index[0] == "weibull"
    study = bt.sensitivity_study(fit, families=["gpd"], draws=100, progressbar=False)
    assert (study.scenarios["reason"] == "").all()
    fit.save(tmp_path / "fit.nc")
    assert bt.load(tmp_path / "fit.nc").to_dict() == fit.to_dict()
    fit.report(tmp_path / "fit.html", sensitivity=study)
    assert "Power k" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_capital_and_calibration():
    capital = bt.allocate_capital(pd.DataFrame({"loss": LOSSES}), 1, period=10, draws=50, **QUICK)
    assert capital.summary().loc["expected_loss", "median"] == pytest.approx(
        LOSSES.sum() / 10, rel=0.05
    )
    assert "Power k" in repr(capital)
    priors = {"power": "LogNormal(0, 0.3)"}
    assert bt.calibrate(30, priors=priors, replications=60, **QUICK).passed
    assert np.isfinite(capital.allocation()["allocated"]).all()
