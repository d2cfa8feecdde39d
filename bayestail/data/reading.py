"""From a file to a table of losses."""

import pandas as pd

from bayestail._errors import InputError, unknown_choice
from bayestail.data.bundled import load_example


def read_losses(source: str, column: str | None = None) -> pd.DataFrame:
    """Read losses from a CSV file or from ``example:NAME``."""
    if source.startswith("example:"):
        return load_example(source.removeprefix("example:"))
    try:
        table = pd.read_csv(source)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {source} ({error}). Give a CSV file.") from None
    if (column or "loss") not in table:
        raise unknown_choice("column", column or "loss", table.columns)
    return pd.DataFrame({"loss": table[column or "loss"]})
