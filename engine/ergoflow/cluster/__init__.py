"""Start ranks: on this machine, or through SLURM."""
