"""Compiled models on disk, as new processes meet them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayestail as bt
from bayestail.inference.sampling import machine_code

SCRIPT = """
import sys, bayestail as bt
losses = bt.load_example("health-breaches")
fit = bt.fit(losses["loss"], 1e4, 3.2e8, random_seed=1, progressbar=False)
own = {"levels": [0.99], "draws": 25, "frequency": "poisson", "progressbar": False}
assert bt.allocate_capital(losses, 1e4, 3.2e8, **own).fits["Health Plan"].law.xi.std() > 0.1
print(fit.summary().loc["xi", "median"], "pymc" in sys.modules)
"""


def start(**environment):
    return subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", SCRIPT],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


@pytest.fixture(scope="module")
def folder(nuts_fit, breaches):
    bt.allocate_capital(breaches, 1e4, 3.2e8, levels=[0.99], draws=25, progressbar=False)
    return Path(os.environ["BAYESTAIL_CACHE"])


@pytest.mark.slow
def test_two_new_processes_sample_at_once_without_pymc(folder, nuts_fit):
    for process in [start(), start()]:
        median, has_pymc = process.communicate()[0].split()
        assert float(median) == pytest.approx(nuts_fit.summary().loc["xi", "median"], abs=0.02)
        assert has_pymc == "False"


def test_damage_or_an_upgrade_is_a_miss(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESTAIL_CACHE", str(tmp_path))
    entry = machine_code._path("a form")
    shutil.copy(next(folder.glob("*.model")), entry)
    assert machine_code.load("a form").n_dim >= 1
    with monkeypatch.context() as upgrade:
        upgrade.setattr(machine_code, "_environment", lambda: "other versions")
        assert machine_code.load("a form") is None
    whole = entry.read_bytes()
    for damaged in (b"", whole[:5000], whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:]):
        entry.write_bytes(damaged)
        assert machine_code.load("a form") is None
