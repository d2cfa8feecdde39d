"""From the bytes of a file, or a frame, to a grid of cells."""
