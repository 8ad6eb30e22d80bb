"""Split the communicator, hand out blocks, reduce, checkpoint and stop."""
