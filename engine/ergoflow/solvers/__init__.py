"""The time schemes, and the two solvers that compute their steps.

Start with simulation.py, which builds everything for a case. interfaces.py says what the rest of
the engine sees of it. Only that file and costs.py can be imported without Firedrake.
"""
