"""A grid in Firedrake, spread over a group of ranks, and which of its unknowns are free."""
