"""Results as netCDF files, of this format version or an earlier one."""
