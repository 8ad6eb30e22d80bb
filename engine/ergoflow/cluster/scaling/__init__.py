"""Measure how a job's time falls with its ranks. This is `ergoflow scaling`.

short_job.py cuts the job to a short, fixed amount of work. timing.py runs that on each layout of
ranks and groups, and findings.py turns the times into a table, a plot and a recommendation.
"""
