"""Simulation-based calibration passes, and fails when it should."""

import pytest
from reference import PARETO_FAMILIES

import bayestail as bt
from bayestail.tails.dual import DualFormulas

QUICK = {"random_seed": 1, "progressbar": False}
# A bound this near is felt by the data, and so is its Jacobian.
NEAR_BOUND = {
    "upper_bound": "LogUniform(20, 2000)",
    "priors": {"xi": "Normal(0.7, 0.3)", "sigma": "LogNormal(1, 0.5)"},
}


@pytest.mark.parametrize("family", PARETO_FAMILIES)
def test_every_family_is_calibrated(family):
    assert bt.calibrate(30, upper_bound=1e5, family=family, replications=200, **QUICK).passed


@pytest.mark.slow
def test_uncertain_bound_is_calibrated_above_its_floor():
    result = bt.calibrate(60, replications=300, **NEAR_BOUND, **QUICK)
    assert result.passed
    assert result.below_floor.any()
    assert (result.ranks["upper_bound"][result.below_floor] == 0).all()
    assert "overstates H" in repr(result)
    assert len(result.plot_ranks().axes) == 7


@pytest.mark.slow
def test_calibration_fails_without_the_jacobian(monkeypatch):
    monkeypatch.setattr(DualFormulas, "log_jacobian", lambda self, loss: 0.0)
    with pytest.warns(bt.TailWarning, match="not uniform"):
        assert not bt.calibrate(60, replications=300, **NEAR_BOUND, **QUICK).passed


def test_nuts_is_calibrated():
    assert bt.calibrate(30, upper_bound=1e5, sampler="nuts", replications=60, **QUICK).passed
