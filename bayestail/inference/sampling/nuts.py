"""NUTS by nutpie. PyMC is imported only to compile a model that this machine has not seen."""

import dataclasses
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import nutpie
import pyarrow

from bayestail._arguments import Floats
from bayestail._errors import InputError
from bayestail._progress import progress
from bayestail.inference.options import Settings
from bayestail.inference.priors.prior import SampledPrior
from bayestail.inference.problem.compression import compressed, until_faithful
from bayestail.inference.problem.joint import JointProblem
from bayestail.inference.problem.judged import silent_term
from bayestail.inference.problem.problem import Problem
from bayestail.inference.problem.terms import Terms
from bayestail.inference.sampling import machine_code
from bayestail.inference.sampling.draws import Draws, parameters_of
from bayestail.inference.sampling.specification import (
    Specification,
    side_by_side,
    specify,
    specify_jointly,
)

# A draw of a joint model is cheap to sample and dear to aggregate, so one in this many is kept.
_JOINT_THINNING = 4
_MOST_COMPILED = 16
_COMPILING = "Compiling the model"
_CAREFUL_ACCEPTANCE = 0.995
_SAME_NAMES = ("diverging", "energy", "step_size", "n_steps")
_RENAMED = {"lp": "logp", "tree_depth": "depth", "acceptance_rate": "mean_tree_accept"}
_STATISTICS = {name: name for name in _SAME_NAMES} | _RENAMED

_compiled: OrderedDict[Hashable, Any] = OrderedDict()
# PyTensor cannot compile in two threads at once.
_lock = threading.Lock()


def _template(specification: Specification, terms: Terms) -> Any:
    form = repr(specification.form(terms))
    # The cache cannot tell when a family from outside the package has changed.
    is_kept = specification.law.__module__.startswith("bayestail.")
    if is_kept and (found := machine_code.load(form)):
        return found
    from bayestail.inference.sampling.compilation import compile_model

    compiled = compile_model(specification, terms)[1]
    if is_kept:
        machine_code.save(form, compiled)
    return compiled


def _compiled_for(specification: Specification, terms: Terms, progressbar: bool) -> Any:
    """Give a compiled model that holds these numbers. The cached one is never changed."""
    form = specification.form(terms)
    with _lock:
        if form not in _compiled:
            with progress(_COMPILING if progressbar else None):
                _compiled[form] = _template(specification, terms)
            if len(_compiled) > _MOST_COMPILED:
                _compiled.popitem(last=False)
        _compiled.move_to_end(form)
        template = _compiled[form]
    arrays = specification.arrays(terms)
    used = {variable.name for variable in template.shared_var_keys}
    centre = np.empty(template.n_dim)
    for name, place in zip(*template.shape_info[:2], strict=True):
        if place.stop <= template.n_dim:
            centre[place] = specification.start[name.removesuffix("_interval__")]

    # nutpie's own starting point would come from the data that the model was compiled with.
    def starting_point(seed: int) -> Floats:
        return centre + np.random.default_rng(seed).uniform(-1, 1, centre.size)

    loaded = template.with_data(**{name: arrays[name] for name in used})
    return dataclasses.replace(loaded, initial_point_func=starting_point)


def _run(compiled: Any, settings: Settings, progressbar: bool, thinning: int) -> Draws:
    """Sample a compiled model and return one in `thinning` of the draws of all its variables.

    A run that diverges is discarded for one with a longer warm-up and smaller steps.
    """
    settings = dataclasses.replace(settings, draws=thinning * settings.draws)
    draws = _run_once(compiled, settings, progressbar)
    if draws.statistics["diverging"].any():
        careful = max(settings.target_accept, _CAREFUL_ACCEPTANCE)
        settings = dataclasses.replace(settings, tune=2 * settings.tune, target_accept=careful)
        draws = _run_once(compiled, settings, progressbar)
    return _thinned(draws, thinning)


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


def _faithfully(problems: Sequence[Problem], attempt: Callable[[list[Terms]], Draws]) -> Draws:
    draws = until_faithful(problems, attempt, parameters_of)
    return draws or attempt([compressed(each, each.exceedances.size) for each in problems])


def sample(problem: Problem, settings: Settings, progressbar: bool, thinning: int = 1) -> Draws:
    """Draw from the posterior of a problem."""
    specification = specify(problem)
    objects = [name for name, p in problem.priors.items() if isinstance(p.prior, SampledPrior)]
    if objects and problem.prior_power != 1:
        raise InputError("A prior given as an object cannot be raised to a power. Give it as text.")

    def attempt(rules: list[Terms]) -> Draws:
        if objects:
            from bayestail.inference.sampling.compilation import compile_model, log_priors

            # A model that holds users' own prior objects cannot be kept.
            start = {name: problem.priors[name].median for name in objects}
            with _lock, progress(_COMPILING if progressbar else None):
                model, compiled = compile_model(specification, rules[0], start)
            draws = _run(compiled, settings, progressbar, thinning)
            with _lock:
                densities = log_priors(model, objects, draws.parameters)
            return dataclasses.replace(draws.of_cell(0, problem.priors), log_prior=densities)
        compiled = _compiled_for(specification, rules[0], progressbar)
        draws = _run(compiled, settings, progressbar, thinning)
        return draws.of_cell(0, problem.priors)

    return _faithfully([problem], attempt)


def sample_jointly(
    joint: JointProblem, settings: Settings, progressbar: bool, thinning: int
) -> Draws:
    """Draw from the posterior of several cells."""
    specification = specify_jointly(joint)
    names = [*joint.problems[0].priors, *joint.hyperpriors]

    def attempt(rules: list[Terms]) -> Draws:
        if joint.is_judged and not joint.problems[0].judged:
            rules = [[*rules[0], silent_term(joint.problems[0].threshold)], *rules[1:]]
        terms = side_by_side(rules, specification.numbers["threshold"])
        compiled = _compiled_for(specification, terms, progressbar)
        draws = _run(compiled, settings, progressbar, _JOINT_THINNING * thinning)
        return Draws({name: draws.parameters[name] for name in names}, draws.statistics)

    return _faithfully(joint.problems, attempt)


def _thinned(draws: Draws, step: int) -> Draws:
    statistics = {name: values[:, ::step].copy() for name, values in draws.statistics.items()}
    diverging = draws.statistics["diverging"]
    statistics["diverging"] = diverging.reshape(len(diverging), -1, step).any(axis=-1)
    return Draws({name: x[:, ::step].copy() for name, x in draws.parameters.items()}, statistics)
