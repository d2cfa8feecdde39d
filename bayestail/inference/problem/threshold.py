"""From a threshold as the user gives it to an amount."""

import math

import numpy as np

from bayestail._arguments import Floats, as_number
from bayestail._errors import InputError
from bayestail.inference.problem.heaps import clear_of_heaps

type Threshold = float | str | None

DEFAULT_SHARE = 0.05
ENOUGH_EXCEEDANCES = 30


def threshold_for_count(losses: Floats, count: int) -> float:
    """Find the highest loss that at least `count` losses exceed, or else the smallest loss.

    Among round amounts, it is the nearest edge between two of them.
    """
    least_exceedance = np.partition(losses, -count)[-count] if count < losses.size else 0
    amount = float(losses.max(where=losses < least_exceedance, initial=losses.min()))
    return clear_of_heaps(
        amount, losses, min(count, ENOUGH_EXCEEDANCES, int((losses > amount).sum()))
    )


def is_automatic(threshold: Threshold) -> bool:
    """Tell whether the threshold is to be chosen by cross-validation."""
    return isinstance(threshold, str) and threshold == "auto"


def threshold_without_losses(threshold: Threshold, judged: list[float]) -> float:
    """Take an amount as it is, and by default the lowest judged one."""
    if threshold is None and judged:
        return min(judged)
    if threshold is None or is_automatic(threshold) or str(threshold).strip().endswith("%"):
        raise InputError("With no losses, the threshold has to be an amount. Give one.")
    return resolve_threshold(threshold, np.empty(0))


def resolve_threshold(threshold: Threshold, losses: Floats) -> float:
    """Turn an amount, a percentile such as "95%", or None for the default, into an amount."""
    if threshold is None:
        count = max(math.ceil(DEFAULT_SHARE * losses.size), ENOUGH_EXCEEDANCES)
        return threshold_for_count(losses, count)
    if is_automatic(threshold):  # a stand-in, until cross-validation has chosen
        return float(losses.min())
    if isinstance(threshold, str):
        text = threshold.strip()
        try:
            number = float(text.removesuffix("%"))
        except ValueError:
            raise InputError(
                f"Cannot read the threshold {threshold!r}. Give an amount such as 10000, a "
                "percentile such as '95%', or 'auto'."
            ) from None
        if text.endswith("%"):
            if not 0 <= number < 100:
                raise InputError(f"The threshold {text} is no percentile. Choose one below 100%.")
            amount = float(np.quantile(losses, number / 100))
            return clear_of_heaps(
                amount, losses, min(ENOUGH_EXCEEDANCES, int((losses > amount).sum()) // 2)
            )
        threshold = number
    amount = as_number(threshold, "The threshold")
    if amount < 0:
        raise InputError(f"The threshold {amount:g} is negative. Choose 0 or more.")
    return amount
