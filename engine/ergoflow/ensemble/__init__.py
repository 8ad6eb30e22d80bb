"""The ensemble: how samples are stepped, and how their results add up to statistics.

Read it in this order:

- block.py: the unit of work, a block of samples that advance side by side;
- brownian.py: the noise of each sample;
- trajectory.py: stepping a block, and showing each step to the observers;
- quantities.py: the table in which their measurements are recorded;
- statistics.py and histogram.py: what a finished block leaves, in a form that merges;
- last_states.py: where each sample ended, so that the run can get longer;
- growth.py: which of those states, and of the blocks in progress, suit a job that has changed;
- run_state.py: all that a run has done, and what it has left;
- size.py: the memory that this takes.

Nothing here needs MPI or Firedrake. Solvers are seen only through solvers/interfaces.py.
"""
