"""What to run next for a better answer, and what a job or a plan will cost.

Everything here is a value that a program can follow. `report/` puts it into words. All costs come
from one model, `solvers/costs.py`, scaled by measured times of steps. None includes start-up.
"""
