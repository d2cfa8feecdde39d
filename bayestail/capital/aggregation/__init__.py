"""The law of a year's total: lattice and simulation."""
