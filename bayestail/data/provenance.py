"""Where a table of losses came from. pandas carries this along in `attrs`."""

from typing import Any

PROVENANCE = "bayestail_source"


def provenance_of(losses: Any) -> dict[str, Any]:
    """Give the reader's `warnings`, and the file's `name` and `sha256`, where known."""
    return dict(getattr(losses, "attrs", {}).get(PROVENANCE, {}))
