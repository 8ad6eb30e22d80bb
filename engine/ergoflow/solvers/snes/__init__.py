"""The general solver. It takes one sample at a time, on any ranks, with PETSc's SNES and MUMPS."""
