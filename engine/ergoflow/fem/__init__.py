"""The scheme in Firedrake and PETSc, on one group of ranks."""
