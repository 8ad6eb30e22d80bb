"""The command line, with one file for each command.

A command imports the engine only as it runs, so that `--help` and the other commands start quickly.
"""
