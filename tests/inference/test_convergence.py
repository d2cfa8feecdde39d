import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from bayestail.inference.convergence import by_arviz, convergence


@pytest.mark.parametrize("shape", [(4, 1000), (1, 501), (3, 7), (2, 4), (4, 25)])
@pytest.mark.parametrize("memory", [0, -0.6, 0.8, 0.999])
def test_figures_are_those_of_arviz(shape, memory):
    rng = np.random.default_rng(1)
    draws = lfilter([1], [1, -memory], rng.normal(size=shape))
    apart = draws + np.arange(shape[0])[:, None]
    for each in (draws, draws.round(), apart, np.exp(3 * draws), np.minimum(draws, draws.mean())):
        if np.ptp(each):
            assert_allclose(list(convergence(each).values()), by_arviz(each), rtol=1e-9)
