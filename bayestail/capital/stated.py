"""Cells known only by published parameters, which give figures but no bands."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayestail._errors import InputError
from bayestail.capital.annual import stated_cells
from bayestail.capital.plan import naming
from bayestail.capital.severity_table import Cell
from bayestail.tails.families import law_of
from bayestail.tails.law import TailLaw


@dataclass(frozen=True)
class StatedCells:
    """A family, and for each cell its `rate` of exceedances and the parameters of its law."""

    family: str
    parameters: Mapping[str, Mapping[str, float]]

    def laws(self) -> dict[str, TailLaw]:
        """Build each cell's law."""
        law, laws = law_of(self.family), {}
        for name, values in self.parameters.items():
            with naming(name):
                if set(values) != {"rate", *law.parameter_names}:
                    raise InputError(
                        f"The {self.family} family takes exactly rate, "
                        f"{', '.join(law.parameter_names)}."
                    )
                laws[name] = law._from(**values)
        return laws

    def cells(self) -> dict[str, Cell]:
        """Build the cells, each with one draw."""
        rates = {name: values["rate"] for name, values in self.parameters.items()}
        return stated_cells(rates, self.laws(), None)[0]

    def to_json(self) -> str:
        """Write the cells as an attribute."""
        return json.dumps({"family": self.family, "parameters": self.parameters})

    @classmethod
    def from_json(cls, text: str) -> "StatedCells":
        """Read the cells from an attribute."""
        given: dict[str, Any] = json.loads(text)
        return cls(**given)
