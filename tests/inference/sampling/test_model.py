"""The model that users get, the one that NUTS runs and the direct sampler have one density."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestail as bt
from bayestail.inference.problem.compression import compressed
from bayestail.inference.problem.ranges import range_of, to_unbounded
from bayestail.inference.sampling.direct import Posterior
from bayestail.inference.sampling.model import build_model
from bayestail.inference.sampling.specification import specify

LOSSES = bt.tails.CappedGPD(1, 5, 0, 300).rvs(400, 1)
EVERY_NINTH = (np.arange(400) % 9 == 0) & (LOSSES > 2)


def densities(model, points):
    logp = model.compile_fn(model.logp(jacobian=False), mode="FAST_COMPILE")
    return np.array([logp(point) for point in points])


@pytest.mark.parametrize(
    ("family", "bound", "censored"),
    [
        ("dual", 1e4, None),
        ("dual", "LogUniform(400, 1e5)", EVERY_NINTH),
        ("truncated", "Between(400, 1e4)", None),
        ("truncated-pareto", 1e4, EVERY_NINTH),
        ("capped", 300.0, EVERY_NINTH),
        ("gpd", None, None),
    ],
)
def test_three_densities_agree(family, bound, censored):
    options = {"family": family, "censored": censored, "sampler": "direct", "random_seed": 1}
    fit = bt.fit(LOSSES, 2, bound, draws=6, chains=1, **options)
    problem = fit._record.problem
    values = {name: draws.ravel() for name, draws in fit._record.draws.parameters.items()}
    free = {n: to_unbounded(x, *range_of(problem, n, values)) for n, x in values.items()}
    points = [{f"{name}_interval__": x[i] for name, x in free.items()} for i in range(6)]
    terms = compressed(problem, 40)
    assert terms[0].points.size < problem.known.size

    sampled = densities(build_model(specify(problem), terms), points)
    posterior = Posterior(problem, terms)
    direct = posterior.unconstrain(values)
    assert_allclose(
        posterior.log_density(direct) - posterior.constrain(direct)[1], sampled, rtol=1e-9
    )

    fractions = np.linspace(0.6, 0.8, 6)
    for point, fraction in zip(points, fractions, strict=True):
        point["tail_fraction_logodds__"] = np.log(fraction / (1 - fraction))
    counts = stats.bernoulli.logpmf(LOSSES[:, None] > 2, fractions).sum(axis=0)
    of_fraction = stats.beta.logpdf(fractions, 0.5, 0.5) + counts
    assert_allclose(densities(fit.model, points) - of_fraction, sampled, rtol=1e-9)


def test_prior_of_the_tail_fraction_is_the_stated_one(direct_fit):
    fit = direct_fit.refit(priors={"tail_fraction": "Beta(2, 5)"})
    in_model = pm.draw(fit.model["tail_fraction"], 2000, random_seed=1)
    for draws in (in_model, fit.idata["prior"]["tail_fraction"].values.ravel()):
        assert stats.kstest(draws, stats.beta(2, 5).cdf).pvalue > 1e-3
