"""An expert's statement of how often a loss above some amount comes."""

import math
from dataclasses import KW_ONLY, MISSING, asdict, dataclass
from itertools import combinations
from typing import Any

from bayestail._arguments import as_number, as_several
from bayestail._errors import InputError
from bayestail._formatting import format_amount
from bayestail._options import option

# The standard normal lies within this of 0 with probability 90%.
_NINETY = 1.6448536269514722
_EXAMPLE = "Judgement(50e6, once_in_years=100, factor=3)"


@dataclass(frozen=True, repr=False)
class Judgement:
    """A loss above `amount` comes once in so many years or losses, 90% surely within a `factor`.

    This is taken as an observation of the rate r of such losses: the posterior is multiplied by
    exp(−z²/2), where z = 1.645·log(r·once_in)/log(factor).

    Parameters
    ----------
    amount
        At or above the threshold and below H, in the same prices.
    once_in_years
        For a capital study: one over next year's rate of such losses. It may be below 1.
    once_in_losses
        For a single fit: among all the losses that were passed to it.
    factor
        Above 1. With 3, "once in 100" means between once in 33 and once in 300.
    cell
        The cell that it is about. Two or more judgements define a cell that has no losses.
    source
        Who said so, and when. Reports print it.

    Examples
    --------
    >>> print(Judgement(50e6, once_in_years=100, factor=3, cell="Fraud"))
    a loss above 50.0 million once in 100 years, within a factor of 3
    """

    amount: float = option(MISSING, "The amount.")
    _: KW_ONLY
    once_in_years: float | None = option(None, "How often, in years.", written=float)
    once_in_losses: float | None = option(None, "How often, in losses.", written=float)
    factor: float = option(3.0, "The factor within which that is 90% sure.")
    cell: str | None = option(None, "The cell.", written=str)
    source: str = option("", "Who said so.")

    def __post_init__(self) -> None:
        if (self.once_in_years is None) == (self.once_in_losses is None):
            raise InputError(
                "A judgement needs either once_in_years, for capital, or once_in_losses, for a "
                f"single fit, as in {_EXAMPLE}."
            )
        least = {"amount": 0, "once_in_years": 0, "once_in_losses": 1, "factor": 1}
        for name, floor in least.items():
            if (given := getattr(self, name)) is None and name.startswith("once_in"):
                continue
            if (value := as_number(given, f"A judgement's {name}")) <= floor:
                hint = " With 3, once in 100 may be once in 33 to 300." * (name == "factor")
                raise InputError(
                    f"A judgement's {name} must be above {floor}, not {value:g}.{hint} Raise it."
                )
            object.__setattr__(self, name, value)
        object.__setattr__(self, "cell", None if self.cell is None else str(self.cell))
        object.__setattr__(self, "source", str(self.source or ""))

    def __str__(self) -> str:
        return (
            f"a loss above {format_amount(self.amount)} {once_in(period_of(self), unit_of(self))}, "
            f"within a factor of {self.factor:g}"
        )

    def __repr__(self) -> str:
        others = [f"{name}={value!r}" for name, value in stated(self).items()][1:]
        return f"Judgement({', '.join([repr(self.amount), *others])})"


def stated(judgement: Judgement) -> dict[str, Any]:
    """Give the arguments that make a judgement."""
    return {name: value for name, value in asdict(judgement).items() if value not in (None, "")}


def unit_of(judgement: Judgement) -> str:
    """Tell whether a judgement counts "years" or "losses"."""
    return "years" if judgement.once_in_losses is None else "losses"


def period_of(judgement: Judgement) -> float:
    """Give the number of years or losses."""
    return judgement.once_in_years or judgement.once_in_losses or math.nan


def spread_of(judgement: Judgement) -> float:
    """Give the standard deviation of the log rate."""
    return math.log(judgement.factor) / _NINETY


def format_period(period: float) -> str:
    """Write a number of years or losses to three digits."""
    if not period < 1e12:
        return "never" if period > 0 else "n/a"
    return f"{float(f'{period:.3g}'):,.12g}" if period < 1e6 else format_amount(period)


def once_in(period: float, unit: str) -> str:
    """Write how often something comes."""
    return f"once in {format_period(period)} {unit}" if period < 1e12 else "next to never"


def listed(given: Any) -> tuple[Judgement, ...]:
    """Accept one judgement or several."""
    return as_several(given, Judgement, "judgements", f"[bayestail.{_EXAMPLE}]")


def check_consistent(judgements: tuple[Judgement, ...]) -> None:
    """Refuse judgements that cannot all be about one law."""
    if len(cells := {each.cell for each in judgements} - {None}) > 1:
        raise InputError(
            f"The judgements are about several cells ({', '.join(sorted(map(str, cells)))}), and a "
            "fit has one. Keep those of one cell, or use allocate_capital."
        )
    if len(set(map(unit_of, judgements))) > 1:
        raise InputError("Some judgements count years and others losses. Give them all one unit.")
    for small, large in combinations(sorted(judgements, key=lambda each: each.amount), 2):
        if small.amount < large.amount and period_of(large) < period_of(small):
            first, second = (str(each).partition(", within")[0] for each in (large, small))
            raise InputError(
                f"One judgement has {first}, and another {second}. A larger amount cannot be "
                "passed more often than a smaller one. Correct one of them."
            )
