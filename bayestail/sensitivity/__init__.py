"""Refits and reweighting, and what they show."""
