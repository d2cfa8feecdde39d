"""Checks of the arguments that many functions share."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from bayestail._errors import InputError
from bayestail._limits import check_limit

type Floats = NDArray[np.float64]
type Mask = NDArray[np.bool_]
type Seed = int | np.random.Generator | None


def as_floats(values: Any, name: str) -> Floats:
    """Convert to an array of floats, refusing what NumPy would convert to nonsense."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Fill them in or leave them out.")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "mMcb":
            raise TypeError(f"got values of type {array.dtype}")
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be numeric ({error}). Convert text and missing values first."
        ) from None


def as_number(value: Any, name: str) -> float:
    """Convert to one finite number."""
    number = as_floats(value, name)
    if number.ndim or not np.isfinite(number):
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    return float(number)


def as_count(value: Any, name: str, minimum: int = 1, limit: str = "") -> int:
    """Convert to a whole number of at least `minimum`, and within the named `limit`."""
    whole = (
        isinstance(value, numbers.Real)
        and -1e300 < cast(float, value) < 1e300
        and float(value).is_integer()
    )
    if not whole or isinstance(value, bool) or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if limit:
        check_limit(limit, value, f"{name}, {int(value):,},")
    return int(value)


def as_order(order: Any) -> float:
    """Check the order of a moment."""
    if (power := as_number(order, "The order")) < 0:
        raise InputError(f"The order of a moment must be 0 or more, not {power:g}.")
    return power


def as_probabilities(values: Any, name: str = "level") -> Floats:
    """Convert to probabilities strictly between 0 and 1, keeping the shape."""
    probabilities = as_floats(values, name)
    wrong = probabilities[~((probabilities > 0) & (probabilities < 1))]
    if wrong.size:
        first = wrong[0]
        hint = f" For {first:g}%, write {first / 100:.10g}." if 1 < first < 100 else ""
        raise InputError(f"A {name} must lie strictly between 0 and 1, but got {first:g}.{hint}")
    return probabilities


def as_levels(values: Any) -> Floats:
    """Convert to a list of distinct levels, in the order given."""
    levels = np.atleast_1d(as_probabilities(values))
    if levels.ndim != 1 or not levels.size:
        raise InputError("Give the levels as a flat list of one or more, such as [0.99, 0.999].")
    check_limit("levels", levels.size, "The number of levels")
    return np.array(list(dict.fromkeys(levels.tolist())))


def as_amounts(values: Any) -> Floats:
    """Convert to a flat list of one or more amounts."""
    amounts = as_floats(values, "amounts").ravel()
    if not amounts.size or np.isnan(amounts).any():
        raise InputError("Give one or more amounts, none of them NaN.")
    return amounts


def as_losses(values: Any, *, signed: bool = False) -> Floats:
    """Convert to a one-dimensional sample of finite losses, none negative unless `signed`."""
    if hasattr(values, "columns"):
        raise InputError("Got a whole table. Pass its column of losses, such as table['amount'].")
    losses = as_floats(values, "The sample of losses")
    if losses.ndim != 1:
        raise InputError(f"The losses have shape {losses.shape}. Pass a one-dimensional list.")
    if not losses.size:
        raise InputError("The sample of losses is empty. Check the column and any filter on it.")
    for wrong, what, remedy in (
        (np.isnan(losses), "missing (NaN)", "Fill them in or remove them"),
        (np.isinf(losses), "infinite", "Remove them, or give the limit they reached as censored"),
        (
            (losses < 0) & (not signed),
            "negative",
            "Give losses as positive amounts and leave out gains",
        ),
    ):
        if wrong.any():
            raise InputError(
                f"{wrong.sum():,} of {losses.size:,} losses are {what}, the first at position "
                f"{wrong.argmax()}. {remedy}."
            )
    return losses


def as_seed(seed: Seed) -> int:
    """Settle on an integer seed, so that even an unseeded result can be reproduced."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    if as_count(seed, "The random seed", minimum=0) >= 2**63:
        raise InputError("The random seed is too large to store. Choose one below 2**63.")
    return int(seed)


def child_seed(seed: int, *path: int) -> int:
    """Derive an independent seed for the part of the work that `path` numbers."""
    return int(np.random.SeedSequence(seed, spawn_key=path).generate_state(1)[0])


def as_several[T](given: Any, kind: type[T], name: str, example: str) -> tuple[T, ...]:
    """Accept none, one or a list of a kind, up to the limit that goes by `name`."""
    given = [given] if isinstance(given, kind) else () if given is None else given
    is_list = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    several = tuple(given) if is_list else ()
    if not is_list or not all(isinstance(each, kind) for each in several):
        raise InputError(f"{name} must be a list, such as {example}.")
    check_limit(name, len(several), f"The number of {name}")
    return several
