"""Which rows of a grid are losses, and which belong together."""
