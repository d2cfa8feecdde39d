"""Fitting the earlier years, and seeing where the later ones fall."""
