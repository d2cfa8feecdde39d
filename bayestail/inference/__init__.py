"""Priors, the model, the samplers and the fit."""
