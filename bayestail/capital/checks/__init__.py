"""Reasons to distrust a capital study."""
