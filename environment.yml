# All that parsat needs, from conda-forge. Create and activate it, and `make run` and `make test` use it:
#     conda env create -f environment.yml && conda activate parsat
name: parsat
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - make
  - mpich
  - mpi4py
  - mpi4py-fft
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - h5py=*=mpi_mpich*
  - numba
  - scipy
