"""Where a table of losses came from. pandas carries this along in `attrs`."""

from collections.abc import Mapping
from typing import Any

from bayestail._findings import Finding

PROVENANCE = "bayestail_source"


def provenance_of(losses: Any) -> dict[str, Any]:
    """Give the reader's `warnings`, and the file's `name` and `sha256`, where known."""
    return dict(getattr(losses, "attrs", {}).get(PROVENANCE, {}))


def reading_findings(provenance: Mapping[str, Any]) -> list[Finding]:
    """Give what the reader set aside or assumed."""
    return [Finding("reading", message) for message in provenance.get("warnings", ())]
