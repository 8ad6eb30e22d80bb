"""Finite elements: a job's mesh and spaces in Firedrake, spread over a group of MPI ranks."""
