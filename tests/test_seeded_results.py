"""Seeded results keep their recorded figures."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from seeded_results import RECORDED, RESULTS, figures


@pytest.mark.parametrize("name", RESULTS)
def test_figures_are_the_recorded_ones(name):
    recorded, found = json.loads(RECORDED.read_text(encoding="utf-8"))[name], figures(name)
    for row, text in recorded.items():
        old, new = np.array(text.split(), float), np.array(found[row].split(), float)
        if name.startswith("nuts"):
            # A chain amplifies the last bit of a gradient, so only its law can be held. This is
            # four standard errors of the difference of two medians, at an ESS of 1,000.
            assert abs(new[0] - old[0]) <= 0.09 * (old[2] - old[1]), row
        else:
            assert_allclose(new, old, rtol=1e-4, err_msg=row)
