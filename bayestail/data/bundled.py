"""The bundled examples."""

import pandas as pd

from bayestail.data.reading import read_losses


def load_example(name: str) -> pd.DataFrame:
    """Load losses as a table with the columns `loss`, `date` and `group`.

    Parameters
    ----------
    name
        "health-breaches": people affected by each breach of health data reported to the US
        Department of Health and Human Services up to February 2015, by type of entity.
        "wildlife-strikes": the non-zero costs in dollars in an extract of the US Federal Aviation
        Administration's Wildlife Strike Database, by phase of flight.
        "simulated-bank": simulated operational losses in euros of a bank that does not exist, by
        business line, with the rows of each `event` added up.

    Examples
    --------
    >>> len(load_example("health-breaches"))
    1151
    """
    return read_losses(f"example:{name}", event="event" if name == "simulated-bank" else None)
