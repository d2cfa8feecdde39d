"""Where a table of losses came from. pandas carries this along in `attrs`."""

import json
from collections.abc import Mapping
from typing import Any

from bayestail._findings import Finding

PROVENANCE = "bayestail_source"


def provenance_of(losses: Any) -> dict[str, Any]:
    """Give the reader's `warnings` and `account`, and the file's `name` and `sha256`."""
    return dict(getattr(losses, "attrs", {}).get(PROVENANCE, {}))


def reading_findings(provenance: Mapping[str, Any]) -> list[Finding]:
    """Give what the reader set aside or assumed."""
    return [Finding("reading", message) for message in provenance.get("warnings", ())]


def account_in(provenance: Mapping[str, Any]) -> dict[str, Any] | None:
    """Give the account of what was read. It is kept as text, which pandas need not copy."""
    return json.loads(provenance["account"]) if "account" in provenance else None
