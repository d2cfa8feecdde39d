"""Why a figure differs from that of an earlier result."""
