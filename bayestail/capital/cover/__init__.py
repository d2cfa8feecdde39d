"""Insurance and reinsurance: layers, and the annual figures net of them."""
