"""Runs an ensemble on the ranks of an MPI communicator. `run.py` is the place to start.

The ranks form groups of equal size, and each group steps one block of samples at a time. A group's
first rank is its leader. The first leader is the root, which also hands out the blocks, merges
their statistics and writes the checkpoints. Every other leader is a worker.
"""
