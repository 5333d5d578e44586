"""Numbers that sum a state up, such as the position of a front. Those of stored runs need neither PETSc nor MPI."""
