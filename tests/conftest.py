import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

import bayestail as bt
from bayestail.cli import main

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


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
