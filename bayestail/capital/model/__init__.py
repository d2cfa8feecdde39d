"""Cells, periods, frequency and dependence."""
