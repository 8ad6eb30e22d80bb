"""Results in the formats of other programs (xarray, netCDF and VTK), and replays of a sample."""
