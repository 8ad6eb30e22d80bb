"""Reading the results and checkpoints of earlier formats."""
