"""How a posterior is sampled, and what comes back from a sampler."""

from dataclasses import dataclass, field
from typing import Any

from bayestail._checks import Floats, as_count, as_levels, as_probabilities, as_seed
from bayestail._errors import unknown_choice

SAMPLERS = ("nuts", "direct")


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that do not change the posterior."""

    levels: tuple[float, ...] = (0.95, 0.99, 0.999)
    sampler: str = "nuts"
    draws: int = 1000
    chains: int = 4
    tune: int = 500
    target_accept: float = 0.95
    random_seed: int = 0

    @classmethod
    def checked(cls, **given: Any) -> "Settings":
        """Check and convert the user's values. Those left out take the defaults."""
        raw = cls(**given)
        if raw.sampler not in SAMPLERS:
            raise unknown_choice("sampler", raw.sampler, SAMPLERS)
        return cls(
            levels=tuple(as_levels(raw.levels).tolist()),
            sampler=raw.sampler,
            draws=as_count(raw.draws, "draws", minimum=4),
            chains=as_count(raw.chains, "chains"),
            tune=as_count(raw.tune, "tune", minimum=10),
            target_accept=float(as_probabilities(raw.target_accept, "target_accept")),
            random_seed=as_seed(raw.random_seed),
        )


@dataclass(frozen=True)
class Draws:
    """Arrays over (chain, draw), by name. `log_prior` has only what NumPy cannot recompute."""

    parameters: dict[str, Floats]
    statistics: dict[str, Any] = field(default_factory=dict)
    log_prior: dict[str, Floats] = field(default_factory=dict)
