"""Risk measures for a posterior that the user sampled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayestail._arguments import as_floats, as_levels
from bayestail._errors import InputError, unknown_choice
from bayestail.data.recorded.stored import read_book
from bayestail.inference.options import Settings
from bayestail.inference.problem.split import Split
from bayestail.inference.record import BY_LEVEL, SAMPLE_DIMS, risk_measures
from bayestail.tails.families import law_of
from bayestail.tails.spliced import SplicedLaw

type Source = str | float | xr.DataArray


class _Default(str):
    """A default that can be told from the same text given by the user."""


_DUAL = _Default("dual")


def add_risk_measures(
    idata: xr.DataTree,
    *,
    family: str = _DUAL,
    xi: Source = "xi",
    sigma: Source = "sigma",
    threshold: Source = "threshold",
    upper_bound: Source = "upper_bound",
    tail_fraction: Source | None = None,
    levels: Sequence[float] = Settings.levels,
    group: str = "posterior",
) -> xr.DataTree:
    """Return a copy of `idata` with `shadow_mean`, `value_at_risk` and `expected_shortfall`.

    Parameters
    ----------
    family
        By default the dual, or the family of the fit that `idata` belongs to.
    xi, sigma, threshold, upper_bound
        Each is a number, a DataArray, or the name of a variable in `group` or in
        `constant_data`. They broadcast by the names of their dimensions. The log-normal's
        parameters are the variables `a` and `b`.
    tail_fraction
        The share of all losses above the threshold, given in the same way. By default it is the
        variable `tail_fraction` if there is one; otherwise 1, so that levels count exceedances.

    Examples
    --------
    >>> xi = xr.DataArray([[[0.8, 1.2]]], dims=("chain", "draw", "line"))
    >>> idata = xr.DataTree.from_dict({"posterior": xr.Dataset({"xi": xi})})
    >>> idata = add_risk_measures(idata, sigma=250, threshold=100, upper_bound=1e8)
    >>> idata["posterior"]["expected_shortfall"].dims
    ('chain', 'draw', 'line', 'level')
    """
    if not isinstance(idata, xr.DataTree):
        raise InputError("add_risk_measures needs the DataTree that pymc.sample returns.")
    law = law_of(idata.attrs.get("family", family) if family is _DUAL else family)
    if group not in idata.children:
        raise unknown_choice("group", group, idata.children)
    draws = idata[group].to_dataset()
    constants = idata["constant_data"].data_vars if "constant_data" in idata.children else {}
    variables: dict[Any, Any] = {**constants, **draws.data_vars}

    def find(name: str, source: Source) -> xr.DataArray:
        if isinstance(source, str):
            if source not in variables:
                remedy = f"Pass {name}= as a number, a DataArray or another name"
                raise InputError(
                    f"There is no variable {source!r} for {name} among {', '.join(variables)}. "
                    f"{remedy if name in (*given, 'tail_fraction') else 'Add it, or rename yours'}."
                )
            return variables[source]
        if not isinstance(source, xr.DataArray) and as_floats(source, name).ndim:
            raise InputError(
                f"{name} is an unlabelled array. Make it a DataArray with named dimensions."
            )
        return xr.DataArray(source)

    if tail_fraction is None:
        tail_fraction = variables.get("tail_fraction", 1.0)
    given = {"xi": xi, "sigma": sigma, "threshold": threshold, "upper_bound": upper_bound}
    arrays = [find(name, given.get(name, name)) for name in law.parameter_names]
    fraction = find("tail_fraction", tail_fraction)
    chosen = as_levels(levels)
    kept = draws.drop_vars([*BY_LEVEL, "level"], errors="ignore")
    if "level" in kept.dims:
        raise InputError("The posterior already uses a dimension 'level'. Rename that one first.")
    try:
        xr.align(kept, *arrays, fraction, join="exact")
    except ValueError as error:
        raise InputError(
            f"The labels of the parameters do not match ({error}). Reindex them."
        ) from None
    # The tree of a fit holds the losses below its threshold, and so answers at every level.
    is_fit = idata.attrs.get("kind") == "fit" and "losses" in constants
    body = np.empty(0)
    if is_fit:
        book = read_book(idata["constant_data"].dataset, idata.attrs)
        body = Split(book, idata.attrs["threshold"]).body

    def measures(fraction: Any, *parameters: Any) -> tuple[Any, ...]:
        fraction, *broadcast = np.broadcast_arrays(fraction, *parameters)
        tail = law(*broadcast)
        if not body.size:
            tail.value_at_risk(chosen.min(), fraction)  # which refuses a level below the threshold
        found = risk_measures(SplicedLaw(body, tail, fraction), chosen)
        return tuple(found[name] for name in BY_LEVEL)

    by_level = xr.apply_ufunc(measures, fraction, *arrays, output_core_dims=[["level"]] * 2)
    added = {"shadow_mean": xr.apply_ufunc(lambda *values: law(*values).mean(), *arrays)}
    added |= dict(zip(BY_LEVEL, by_level, strict=True))
    ordered = {n: x.transpose(*SAMPLE_DIMS, ..., missing_dims="ignore") for n, x in added.items()}
    result = idata.copy()
    result[group] = xr.DataTree(kept.assign(ordered).assign_coords(level=chosen))
    return result
