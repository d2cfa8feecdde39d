"""Priors given as objects from other libraries, which create their own PyMC variable."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor

from bayestail._errors import InputError
from bayestail.inference.priors.kinds import KINDS
from bayestail.inference.priors.prior import Prior, SampledPrior

_DRAWS = 20_000
# Where PyMC's random variable keeps other parameters than its distribution takes.
_FROM_VARIABLE = {
    "HalfNormal": lambda location, scale: (scale,),
    "Exponential": lambda scale: (1 / scale,),
    "Gamma": lambda shape, scale: (shape, 1 / scale),
}


def create_variable(source: Any, name: str) -> Any:
    """Have the object add its variable to the current model."""
    create = source.to_pymc if hasattr(source, "to_pymc") else source.create_variable
    return create(name)


def adopt(source: Any, name: str) -> Prior | SampledPrior:
    """Translate the object to a `Prior` where possible, since that can be saved and cached."""
    with pytensor.config.change_flags(floatX="float64"), pm.Model(model=None) as scratch:
        variable = create_variable(source, name)
    if getattr(variable, "ndim", None) != 0 or not scratch.free_RVs:
        raise InputError(f"The prior object for {name} must create one scalar random variable.")
    if scratch.free_RVs == [variable] and not scratch.potentials:
        operation = variable.owner.op
        for kind_name, kind in KINDS.items():
            if hasattr(pm, kind_name) and type(operation) is getattr(pm, kind_name).rv_type:
                inputs = operation.dist_params(variable.owner)
                values = [float(np.asarray(value.eval(mode="FAST_COMPILE"))) for value in inputs]
                values = _FROM_VARIABLE.get(kind_name, lambda *same: same)(*values)  # type: ignore[operator]
                return Prior(kind_name, **dict(zip(kind.parameters, values, strict=True)))
    if scratch.potentials:
        raise InputError(
            f"The prior object for {name} adds a pm.Potential, which prior draws and ArviZ would "
            "leave out. Express the prior as a distribution."
        )
    described = type(source).__repr__ is not object.__repr__
    description = repr(source) if described else type(source).__name__
    return SampledPrior(description, pm.draw(variable, _DRAWS, random_seed=0), source)
