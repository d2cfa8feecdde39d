"""The user's own set-up does not stop a fit."""

import io
import os
import subprocess
import sys

import pytest

SCRIPT = """
import bayestail as bt, pymc as pm, pytensor
losses = bt.load_example("health-breaches")["loss"]
fit = bt.fit(losses, 1e4, 3.2e8, random_seed=1, progressbar=False)
assert pytensor.config.floatX == "float32" and fit.model["xi"].dtype == "float64"
print(fit, repr(fit))
print(fit.summary().loc["xi", "median"])
"""


@pytest.mark.slow
def test_no_cache_folder_single_precision_and_a_windows_console(tmp_path):
    (tmp_path / "file").touch()
    setup = {
        # numba may look only in its own folder, which cannot be made.
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
        "BAYESTAIL_CACHE": str(tmp_path / "file" / "models"),
        "HOME": str(tmp_path / "file"),
        "PYTENSOR_FLAGS": "floatX=float32",
        "PYTHONIOENCODING": "cp1252",
    }
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | setup, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode("cp1252")
    assert b"Shape xi" in done.stdout
    assert float(done.stdout.split()[-1]) == pytest.approx(1.49, abs=0.02)


def test_results_print_to_any_stream(direct_fit, capital):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    print(direct_fit, capital, file=stream, flush=True)
    assert b"P(xi >= 1)" in stream.buffer.getvalue()
    assert "Shape ξ" in repr(direct_fit)
