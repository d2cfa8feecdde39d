"""The laws of `bayestail.tails` as PyMC distributions."""

import math
from functools import cache
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.continuous import BoundedContinuous
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import Interval, _default_transform
from pymc.pytensorf import normalize_rng_param
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.basic import exponential
from pytensor.tensor.random.utils import normalize_size_param

from bayestail import tails
from bayestail._errors import InputError
from bayestail.tails.formulas import Formulas


@cache
def distribution_of(law: type[tails.TailLaw]) -> Any:
    """Wrap the formulas of a law in PyMC's protocol."""
    names = law.parameter_names
    positive = [each.name for each in (*law.parameters, *law.derived) if each.is_log]
    requirement = f"{', '.join(positive)} > 0 and threshold < upper_bound"

    def requirements(given: Formulas) -> list[Any]:
        signs = [getattr(given, name) > 0 for name in positive]
        return [*signs, given.threshold < given.upper_bound]

    def formulas(parameters: tuple[Any, ...]) -> Formulas:
        return law.formulas_of(pt, **dict(zip(names, parameters, strict=True)))

    def checked(name: str) -> Any:
        def method(value: Any, *parameters: Any) -> Any:
            given = formulas(parameters)
            result = getattr(given, name)(value)
            return check_parameters(result, *requirements(given), msg=requirement)

        return method

    def rv_op(cls: Any, *parameters: Any, size: Any = None, rng: Any = None) -> Any:
        tensors = tuple(pt.as_tensor(parameter) for parameter in parameters)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        next_rng, hazard = exponential(size=size, rng=rng, return_next_rng=True)
        given = formulas(tensors)
        # PyMC turns its own checks into a log density of −inf, which a draw has no use for.
        check = CheckAndRaise(ValueError, f"{law.__name__} needs {requirement}.")
        draws = given.draw(check(hazard, *map(pt.all, requirements(given))))
        return cls(inputs=[rng, size, *tensors], outputs=[next_rng, draws])(rng, size, *tensors)

    def dist(cls: Any, *args: Any, **kwargs: Any) -> Any:
        given = dict(zip(names, args, strict=False))
        given |= {name: kwargs.pop(name) for name in names[len(args) :] if name in kwargs}
        if len(given) < len(names) or len(args) > len(names):
            raise InputError(f"{law.__name__} takes exactly {', '.join(names)}. Give each of them.")
        parameters = [pt.as_tensor(given[name]).astype("float64") for name in names]
        return super(distribution, cls).dist(parameters, **kwargs)

    def icdf(value: Any, *parameters: Any) -> Any:
        given = formulas(parameters)
        loss = check_icdf_value(given.quantile(-pt.log1p(-value)), value)
        return check_icdf_parameters(loss, *requirements(given), msg=requirement)

    def support_point(rv: Any, size: Any, *parameters: Any) -> Any:
        given = formulas(parameters)
        # The median may be the bound itself, where a transformed variable cannot start.
        halfway = (given.threshold + given.upper_bound) / 2
        point = pt.minimum(given.quantile(pt.constant(math.log(2), dtype="float64")), halfway)
        return point if rv_size_is_none(size) else pt.full(size, point)

    def bounds(rng: Any, size: Any, *parameters: Any) -> tuple[Any, Any]:
        given = dict(zip(names, parameters, strict=True))
        return given["threshold"], given.get("upper_bound")

    members = {
        "__module__": __name__,
        "name": law.family.replace("-", "_"),
        "extended_signature": f"[rng],[size],{','.join(['()'] * len(names))}->[rng],()",
        "_print_name": (law.__name__, rf"\operatorname{{{law.__name__}}}"),
        "rv_op": classmethod(rv_op),
    }
    rv_type = type(f"{law.__name__}RV", (SymbolicRandomVariable,), members)
    # Pickle finds a class by its name in its module, as parallel PyMC samplers need.
    globals()[rv_type.__name__] = rv_type
    distribution: Any = type(BoundedContinuous)(
        law.__name__,
        (BoundedContinuous,),
        {
            "__module__": __name__,
            "__doc__": f"`bayestail.tails.{law.__name__}` as a PyMC distribution.\n\n"
            f"Its parameters are {', '.join(names)}; each may be a tensor.",
            "rv_type": rv_type,
            "rv_op": rv_type.rv_op,  # type: ignore[attr-defined]
            "dist": classmethod(dist),
            "logp": checked("logpdf"),
            "logcdf": checked("logcdf"),
            "logccdf": checked("logsf"),
            "icdf": icdf,
            "support_point": support_point,
        },
    )
    _default_transform.register(rv_type)(lambda op, rv: Interval(bounds_fn=bounds))
    return distribution


DualGPD = distribution_of(tails.DualGPD)
TruncatedGPD = distribution_of(tails.TruncatedGPD)
TruncatedPareto = distribution_of(tails.TruncatedPareto)
CappedGPD = distribution_of(tails.CappedGPD)
GPD = distribution_of(tails.GPD)
DualLogNormal = distribution_of(tails.DualLogNormal)
