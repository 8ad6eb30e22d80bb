"""Brownian paths, trajectories and mergeable statistics, in NumPy alone."""
