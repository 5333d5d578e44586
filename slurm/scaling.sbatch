#!/bin/bash
# Strong or weak scaling. Each job times the adhesion model on its ranks, and adds a row to runs/<kind>-scaling.csv.
#     for n in 1 4 16 64; do sbatch --ntasks=$n slurm/scaling.sbatch strong 2048; done    # 2048 x 2048 cells in all
#     for n in 1 4 16 64; do sbatch --ntasks=$n slurm/scaling.sbatch weak 512; done       # 512 x 512 for each rank
#SBATCH --job-name=parsat-scaling
#SBATCH --output=%x-%j.log
#SBATCH --exclusive
#
# ---- Site settings: edit this block only ----------------------------------------------------------------------------
##SBATCH --account=my-account
##SBATCH --partition=my-partition
#SBATCH --ntasks=4
#SBATCH --mem=0
#SBATCH --time=00:30:00
# module load openmpi petsc hdf5 fftw python
venv=${PARSAT_VENV:-.venv}
[[ $(mpiexec --version 2>&1) == *HYDRA* ]] && kind=pmi2 || kind=pmix # MPICH often lacks PMIx.
launcher=${PARSAT_LAUNCHER:-srun --mpi=$kind --kill-on-bad-exit=1} # Or mpiexec.
results=${PARSAT_RESULTS:-runs}                                   # On a file system that all the nodes share.
# ---- End of site settings -------------------------------------------------------------------------------------------

set -u
# With --exclusive, a launcher left to itself may fill the nodes. Unless tasks were asked for, each node has one.
$launcher -n "${SLURM_NTASKS:-$SLURM_JOB_NUM_NODES}" "$venv/bin/python" slurm/scaling.py --results "$results" "$@"
