"""Results in, matplotlib out."""
