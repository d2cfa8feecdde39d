"""`idata` belongs to the user: nothing done to it reaches a result or its file."""

import contextlib
import copy
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayestail as bt


def spoil(tree):
    """Overwrite whatever can be overwritten in place."""
    for node in tree.subtree:
        node.attrs.clear()
        for variable in node.variables.values():
            if variable.dtype.kind in "fbi":
                with contextlib.suppress(ValueError):
                    variable.values[...] = 1


@pytest.fixture
def results(direct_fit, capital):
    fit = direct_fit.refit(draws=50)
    study = bt.sensitivity_study(fit, parts=["fragility", "power_scaling"], progressbar=False)
    return {"fit": fit, "capital": bt.Capital(capital._record), "sensitivity": study}


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("kind", ["fit", "capital", "sensitivity"])
def test_edits_reach_neither_the_result_nor_its_file(results, kind, is_loaded, tmp_path):
    result, before, after = results[kind], tmp_path / "before.nc", tmp_path / "after.nc"
    result.save(before)
    if is_loaded:
        result = bt.load(before)
    figures = copy.deepcopy(result.to_dict())
    for each in (result, *getattr(result, "fits", {}).values()):
        spoil(each.idata)
    result.save(after)
    assert result.to_dict() == figures
    xr.testing.assert_identical(bt.load(after).idata, bt.load(before).idata)


def test_edits_do_not_reach_the_lazy_groups(direct_fit):
    edited, untouched = direct_fit.refit(draws=50), direct_fit.refit(draws=50)
    edited.idata["posterior"]["xi"].values[:] = 9
    for group in ("log_likelihood", "posterior_predictive"):
        xr.testing.assert_identical(edited.idata[group], untouched.idata[group])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("limit", [np.inf, 1e6])
def test_tree_extended_by_pymc_serves_arviz_and_spoils_no_file(breaches, limit, tmp_path):
    losses = breaches["loss"]
    fit = bt.fit(losses, 1e4, 3.2e8, censored=losses > limit, sampler="direct", draws=100)
    options = {"model": fit.model, "extend_inferencedata": True, "progressbar": False}
    pm.sample_posterior_predictive(fit.idata, **options)
    assert az.loo_pit(fit.idata)["loss"].dims == ("exceedance",)
    fit.idata["notes"] = xr.DataTree(xr.Dataset({"a": 1}))
    fit.idata.attrs["desk"] = "risk"
    fit.idata["constant_data/claim"] = xr.DataArray(np.arange(losses.size), dims="observation")
    with pytest.warns(bt.TailWarning, match=r"added to idata \(desk, constant_data/claim, notes\)"):
        fit.save(tmp_path / "fit.nc")
    assert bt.load(tmp_path / "fit.nc").to_dict() == fit.to_dict()


def test_what_a_user_added_to_a_version_1_file_stays(tmp_path):
    tree = xr.load_datatree(Path(__file__).parent / "saved" / "v1" / "fit.nc")
    del tree.attrs["text_checksum"]
    tree.attrs["desk"] = "risk"
    tree["notes"] = xr.DataTree(xr.Dataset({"a": ("x", [1.0, 2.0])}))
    tree["posterior/alpha"] = 1 / tree["posterior/xi"]
    tree["posterior"] = tree["posterior"].to_dataset().isel(draw=slice(None, None, 2))
    tree.to_netcdf(tmp_path / "old.nc")
    bt.load(tmp_path / "old.nc").save(tmp_path / "new.nc")
    found = bt.load(tmp_path / "new.nc").idata
    assert found.attrs["desk"] == "risk"
    assert found.attrs["library_versions"] == tree.attrs["library_versions"]
    for path in ("notes/a", "posterior/alpha"):
        xr.testing.assert_identical(found[path], tree[path])
