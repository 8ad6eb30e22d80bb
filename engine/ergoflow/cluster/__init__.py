"""Starts the ranks of a run, on this machine or through SLURM, and checks a site for that."""
