"""One trajectory at a time, for any model, with PETSc's SNES and MUMPS."""
