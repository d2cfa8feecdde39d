"""NUTS by nutpie, with compiled models kept for reuse."""

import dataclasses
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pyarrow
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors

from bayestail._checks import Floats
from bayestail._errors import InputError
from bayestail.inference.compression import CompressedSample
from bayestail.inference.model import ModelShape, model_numbers, sampler_data, sampler_model
from bayestail.inference.priors import SampledPrior
from bayestail.inference.problem import Problem
from bayestail.inference.ranges import range_of, to_unbounded
from bayestail.inference.settings import Draws, Settings

_MOST_COMPILED = 16
_CAREFUL_ACCEPTANCE = 0.995
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
}

_compiled: OrderedDict[Hashable, Any] = OrderedDict()
# PyTensor cannot compile in two threads at once.
_lock = threading.Lock()


def _compile(model: Any, **options: Any) -> Any:
    with warnings.catch_warnings():
        # About a prior whose forward draws use SciPy; the log density is compiled all the same.
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return nutpie.compile_pymc_model(model, **options)


def compiled_for(
    shape: Hashable, build: Callable[[], Any], arrays: dict[str, Floats], start: dict[str, Any]
) -> Any:
    """Give a compiled model that holds these arrays and starts near `start`.

    `start` is on the unbounded scale. The cached model itself is never changed.
    """
    with _lock:
        if shape not in _compiled:
            _compiled[shape] = _compile(build())
            if len(_compiled) > _MOST_COMPILED:
                _compiled.popitem(last=False)
        _compiled.move_to_end(shape)
        template = _compiled[shape]
    used = {variable.name for variable in template.shared_var_keys}
    centre = np.empty(template.n_dim)
    for name, place in zip(*template.shape_info[:2], strict=True):
        if place.stop <= template.n_dim:
            centre[place] = start[name.split("_interval__")[0].split("_log__")[0]]

    # nutpie's own starting point would come from the data that the model was compiled with.
    def starting_point(seed: int) -> Floats:
        return centre + np.random.default_rng(seed).uniform(-1, 1, centre.size)

    loaded = template.with_data(**{name: arrays[name] for name in used})
    return dataclasses.replace(loaded, initial_point_func=starting_point)


def run(compiled: Any, settings: Settings, progressbar: bool) -> Draws:
    """Sample a compiled model and return all its variables.

    A run that diverges is discarded for one with a longer warm-up and smaller steps.
    """
    draws = _run_once(compiled, settings, progressbar)
    if not draws.statistics["diverging"].any():
        return draws
    careful = max(settings.target_accept, _CAREFUL_ACCEPTANCE)
    return _run_once(
        compiled,
        dataclasses.replace(settings, tune=2 * settings.tune, target_accept=careful),
        progressbar,
    )


def _run_once(compiled: Any, settings: Settings, progressbar: bool) -> Draws:
    sampler = nutpie.sample(
        compiled,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        seed=settings.random_seed,
        target_accept=settings.target_accept,
        progress_bar=progressbar,
        return_raw_trace=True,
        # A blocking call would swallow Ctrl-C and return short chains as if they were whole.
        blocking=False,
    )
    try:
        variables, statistics = sampler.wait().get_arrow_trace()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    except RuntimeError as error:
        raise InputError(
            f"The sampler failed ({str(error).splitlines()[0]}). The priors may rule out the "
            "losses: check their units and widen them."
        ) from error

    def stacked(chains: list[Any], name: str) -> Any:
        columns = [pyarrow.array(chain.column(name))[-settings.draws :] for chain in chains]
        shape = compiled.shapes.get(name, ()) if chains is variables else ()
        flat = [(column.flatten() if shape else column).to_numpy(False) for column in columns]
        return np.stack(flat).reshape(settings.chains, settings.draws, *shape)

    return Draws(
        {name: stacked(variables, name) for name in compiled.shapes},
        {ours: stacked(statistics, theirs) for ours, theirs in _STATISTICS.items()},
    )


def unbounded_start(problem: Problem, numbers: dict[str, Floats]) -> dict[str, Any]:
    """Map the starting values among the model's numbers to the scale of the sampler."""
    start = {name: numbers[f"{name}_start"] for name in problem.priors}
    return {name: to_unbounded(start[name], *range_of(problem, name, start)) for name in start}


def sample(problem: Problem, settings: Settings, progressbar: bool) -> Draws:
    """Draw from the posterior of a problem."""
    shape, numbers = ModelShape.of(problem), model_numbers(problem)
    objects = [name for name, prior in shape.priors if isinstance(prior, SampledPrior)]

    if objects and problem.prior_power != 1:
        raise InputError("A prior given as an object cannot be raised to a power. Give it as text.")

    def attempt(compressed: CompressedSample) -> Draws:
        arrays = sampler_data(numbers, compressed.known, compressed.limits)
        build = partial(sampler_model, shape, numbers, arrays)
        if objects:
            return _sample_with_objects(problem, build(), objects, settings, progressbar)
        compiled = compiled_for(shape, build, arrays, unbounded_start(problem, numbers))
        draws = run(compiled, settings, progressbar)
        return Draws({name: draws.parameters[name] for name in problem.priors}, draws.statistics)

    for compressed in CompressedSample.refinements(problem):
        draws = attempt(compressed)
        if compressed.is_faithful(draws.parameters):
            return draws
    return attempt(CompressedSample(problem, problem.exceedances.size))


def _sample_with_objects(
    problem: Problem, model: Any, objects: list[str], settings: Settings, progressbar: bool
) -> Draws:
    """Sample a model that holds users' own prior objects, which cannot be cached."""
    start = {name: problem.priors[name].median for name in objects if model[name] in model.free_RVs}
    with _lock:
        compiled = _compile(model, initial_points=start)
    draws = run(compiled, settings, progressbar)
    found = draws.parameters
    posterior = xr.Dataset(
        {
            rv.name: (
                ("chain", "draw", *(f"{rv.name}_{i}" for i in range(rv.ndim))),
                found[rv.name],
            )
            for rv in model.free_RVs
        }
    )
    with _lock:
        densities = pm.stats.compute_log_prior(
            xr.DataTree.from_dict({"posterior": posterior}),
            model=model,
            extend_inferencedata=False,
            progressbar=False,
        )
    shape = (settings.chains, settings.draws, -1)
    log_prior: dict[str, Any] = {
        name: sum(
            densities[rv.name].values.reshape(shape).sum(axis=-1)
            for rv in model.free_RVs
            if rv in set(ancestors([model[name]]))
        )
        for name in objects
    }
    return Draws({name: found[name] for name in problem.priors}, draws.statistics, log_prior)
