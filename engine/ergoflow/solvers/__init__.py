"""Solve the parts of a time step, in each lane."""
