"""Read and validate a job, without Firedrake."""
