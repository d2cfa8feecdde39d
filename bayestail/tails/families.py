"""The families, by the names that users give."""

from bayestail._errors import unknown_choice
from bayestail.tails.capped import CappedGPD
from bayestail.tails.dual import DualGPD
from bayestail.tails.gpd import GPD
from bayestail.tails.law import TailLaw
from bayestail.tails.lognormal import DualLogNormal
from bayestail.tails.parameters import Parameter
from bayestail.tails.truncated import TruncatedGPD
from bayestail.tails.truncated_pareto import TruncatedPareto

FAMILIES: dict[str, type[TailLaw]] = {
    law.family: law
    for law in (DualGPD, TruncatedGPD, TruncatedPareto, CappedGPD, GPD, DualLogNormal)
}


def law_of(family: str) -> type[TailLaw]:
    """Look up a family by name."""
    if not isinstance(family, str) or family not in FAMILIES:
        raise unknown_choice("family", family, FAMILIES)
    return FAMILIES[family]


def known_parameters() -> dict[str, Parameter]:
    """List the parameters of all families by name."""
    return {each.name: each for law in FAMILIES.values() for each in law.parameters}
