"""What a family declares about each of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Excesses:
    """What default priors and starting values may know about the excesses over the threshold."""

    median: float
    upper_quartile: float


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family.

    Attributes
    ----------
    floor
        Fits cut its prior here.
    default_prior, start
        Its prior as text, and where a sampler should start; by default at the prior's median.
    is_log
        Whether it is positive and spans decades, so that priors and plots take its logarithm.
    is_amount
        Whether it is in the units of the losses.
    lightens
        Whether a higher value makes the tail lighter.
    """

    name: str
    label: str
    floor: float = 0.0
    default_prior: Callable[[Excesses], str] | None = None
    start: Callable[[Excesses], float] | None = None
    is_log: bool = False
    is_amount: bool = False
    lightens: bool = False

    @property
    def symbol(self) -> str:
        """The last word of the label."""
        return self.label.split()[-1]

    def on_own_scale(self, values: Any, xp: Any) -> Any:
        """Take the logarithm if this parameter calls for it."""
        return xp.log(values) if self.is_log else values

    def log_jacobian(self, values: Any, xp: Any) -> Any:
        """Give what turns a log density of the values into one of `on_own_scale`."""
        return xp.log(values) if self.is_log else 0.0


UPPER_BOUND = Parameter("upper_bound", "Upper bound H", is_log=True, is_amount=True)
