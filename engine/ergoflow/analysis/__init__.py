"""Estimates with errors, figures, the report and exports. None of it needs MPI or Firedrake."""
