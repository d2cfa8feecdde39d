"""The fit, its idata, its tables and its stored form."""
