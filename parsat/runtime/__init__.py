"""Starting MPI and PETSc, failing together, compiling and timing: all of parsat's global effects."""
