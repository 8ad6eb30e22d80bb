"""Numbers from results: estimates with their errors, stationarity, extrapolation and limits."""
