"""Upgrade files of older formats as they are read. Nothing else in the engine knows those formats.

Each module turns one format into the next, so a file of format 1 passes through all of them.
"""
