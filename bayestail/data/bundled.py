"""The bundled examples."""

import io
from importlib import resources

import pandas as pd

from bayestail._errors import unknown_choice

EXAMPLES = ("health-breaches", "wildlife-strikes")


def example_bytes(name: str) -> bytes:
    """Read the CSV file of an example."""
    if name not in EXAMPLES:
        raise unknown_choice("example", name, EXAMPLES)
    return (resources.files("bayestail.data") / "examples" / f"{name}.csv").read_bytes()


def load_example(name: str) -> pd.DataFrame:
    """Load real losses as a table with the columns `loss`, `date` and `group`.

    Parameters
    ----------
    name
        "health-breaches": people affected by each breach of health data reported to the US
        Department of Health and Human Services up to February 2015, by type of entity.
        "wildlife-strikes": the non-zero costs in dollars in an extract of the US Federal Aviation
        Administration's Wildlife Strike Database, by phase of flight.

    Examples
    --------
    >>> len(load_example("health-breaches"))
    1151
    """
    return pd.read_csv(io.BytesIO(example_bytes(name)), parse_dates=["date"], dtype={"loss": float})
