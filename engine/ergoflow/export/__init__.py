"""Results in the formats of other programs: xarray, netCDF and VTK."""
