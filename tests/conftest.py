import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import bayestail as bt
from bayestail.cli import main

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory, worker_id):
    """Let the workers of one run share compiled models, and leave the user's cache alone."""
    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "BAYESTAIL_CACHE", str((folder if worker_id == "master" else folder.parent) / "models")
        )
        yield


@pytest.fixture(scope="session")
def breaches():
    return bt.load_example("health-breaches")


@pytest.fixture(scope="session")
def nuts_fit(breaches):
    return bt.fit(breaches["loss"], 10_000, 3.2e8, random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def direct_fit(breaches):
    return bt.fit(breaches["loss"], 10_000, 3.2e8, sampler="direct", random_seed=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def command(capsys):
    """Run the command line in this process; give its exit status, output and error output."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def book():
    """Ten years of three cells with known laws and 40, 25 and 10 losses a year."""
    rng, cells = np.random.default_rng(1), []
    for name, rate, xi in (("fraud <b>", 40, 1.2), ("=1+1", 25, 0.5), ("IT/$ops$", 10, 0.8)):
        count = rng.poisson(10 * rate)
        dates = np.datetime64("2010-01-01") + rng.integers(0, 3652, count)
        losses = bt.tails.DualGPD(xi, 10, 1, 1e6).rvs(count, rng)
        cells.append(pd.DataFrame({"loss": losses, "date": dates, "group": name}))
    return pd.concat(cells, ignore_index=True)


@pytest.fixture(scope="session")
def capital(book):
    options = {"period": (2010, 2019), "frequency": "poisson", "sampler": "direct", "draws": 100}
    return bt.allocate_capital(
        book, "50%", 1e6, levels=[0.99, 0.999], random_seed=1, progressbar=False, **options
    )
