"""From a prior in any of the forms that users give to one that the samplers take."""

import ast
from typing import Any

from bayestail._errors import InputError, unknown_choice
from bayestail.inference.priors.kinds import KINDS
from bayestail.inference.priors.prior import AnyPrior, Prior, SampledPrior

_EXAMPLE = "such as 'Normal(mu=1, sigma=0.5)'"


def parse_prior(text: str) -> Prior:
    """Read a prior from text. Only names and plain numbers are accepted; nothing is run."""
    try:
        call = ast.parse(text.strip().removeprefix("pm."), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError
        unnamed = [float(ast.literal_eval(value)) for value in call.args]
        named = {str(item.arg): float(ast.literal_eval(item.value)) for item in call.keywords}
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read the prior {text!r}. Write a distribution with plain numbers, {_EXAMPLE}."
        ) from None
    if call.func.id not in KINDS:
        raise unknown_choice("prior", call.func.id, KINDS)
    given = dict(zip(KINDS[call.func.id].parameters, unnamed, strict=False)) | named
    if len(given) < len(call.args) + len(call.keywords):
        raise InputError(f"The prior {text!r} has too many parameters. Name each once, {_EXAMPLE}.")
    return Prior(call.func.id, **given)


def as_prior(prior: Any, name: str) -> AnyPrior:
    """Accept a prior for the parameter `name` in any of the supported forms."""
    if isinstance(prior, Prior | SampledPrior):
        return prior
    if isinstance(prior, str):
        return parse_prior(prior)
    if hasattr(prior, "to_pymc") or hasattr(prior, "create_variable"):
        from bayestail.inference.priors.objects import adopt

        return adopt(prior, name)
    raise InputError(
        f"Cannot use {prior!r} as the prior of {name}. Give text {_EXAMPLE}, a bayestail.Prior, "
        "or an object with a to_pymc or create_variable method."
    )
