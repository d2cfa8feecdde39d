"""Credible bands for fat-tailed losses with a remote upper bound."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayestail._errors import InputError, TailWarning
from bayestail._version import __version__

if TYPE_CHECKING:
    from bayestail import diagnostics, distributions, plots, tails
    from bayestail.capital.allocation import allocate_capital
    from bayestail.capital.annual import annual_loss
    from bayestail.capital.backtest.result import Backtest
    from bayestail.capital.result import Capital
    from bayestail.data.bundled import load_example
    from bayestail.data.reading import read_losses
    from bayestail.inference.calibration.result import Calibration
    from bayestail.inference.calibration.simulation import calibrate
    from bayestail.inference.fit.comparison import compare
    from bayestail.inference.fit.fitting import fit
    from bayestail.inference.fit.own_posterior import add_risk_measures
    from bayestail.inference.fit.result import Fit
    from bayestail.inference.priors.prior import Prior
    from bayestail.loading import load
    from bayestail.sensitivity.result import Sensitivity
    from bayestail.sensitivity.running import sensitivity_study
    from bayestail.study.running import run_study

# Names load on first use, so that importing the package costs next to nothing.
_SUBPACKAGES = ("diagnostics", "distributions", "plots", "tails")
_HOMES = {
    "Backtest": "capital.backtest.result",
    "Calibration": "inference.calibration.result",
    "Capital": "capital.result",
    "Fit": "inference.fit.result",
    "Prior": "inference.priors.prior",
    "Sensitivity": "sensitivity.result",
    "add_risk_measures": "inference.fit.own_posterior",
    "allocate_capital": "capital.allocation",
    "annual_loss": "capital.annual",
    "calibrate": "inference.calibration.simulation",
    "compare": "inference.fit.comparison",
    "fit": "inference.fit.fitting",
    "load": "loading",
    "load_example": "data.bundled",
    "read_losses": "data.reading",
    "run_study": "study.running",
    "sensitivity_study": "sensitivity.running",
}

__all__ = [
    "Backtest",
    "Calibration",
    "Capital",
    "Fit",
    "InputError",
    "Prior",
    "Sensitivity",
    "TailWarning",
    "__version__",
    "add_risk_measures",
    "allocate_capital",
    "annual_loss",
    "calibrate",
    "compare",
    "diagnostics",
    "distributions",
    "fit",
    "load",
    "load_example",
    "plots",
    "read_losses",
    "run_study",
    "sensitivity_study",
    "tails",
]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"bayestail.{name}")
    if name in _HOMES:
        return getattr(import_module(f"bayestail.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bayestail' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
