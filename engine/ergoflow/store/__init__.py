"""The results file, which is also the checkpoint."""
