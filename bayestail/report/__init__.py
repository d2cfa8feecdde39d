"""Results in, HTML and xlsx out."""
