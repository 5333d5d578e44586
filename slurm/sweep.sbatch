#!/bin/bash
# A parameter sweep, whose runs are shared among the job's ranks. The arguments are those of `parsat sweep`.
#     sbatch slurm/sweep.sbatch adhesion.toml --vary eps=0.05,0.1,0.2 --vary c_rho=1/4,1 --group 4
# Submit it again to continue the runs that met the time limit. Those that finished are left as they are.
#SBATCH --job-name=parsat-sweep
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#
# ---- Site settings: edit this block only ----------------------------------------------------------------------------
##SBATCH --account=my-account
##SBATCH --partition=my-partition
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
# module load openmpi petsc hdf5 fftw python
venv=${PARSAT_VENV:-.venv}
[[ $(mpiexec --version 2>&1) == *HYDRA* ]] && kind=pmi2 || kind=pmix # MPICH often lacks PMIx.
launcher=${PARSAT_LAUNCHER:-srun --mpi=$kind --kill-on-bad-exit=1} # Or mpiexec.
results=${PARSAT_RESULTS:-runs}                                   # On a file system that all the nodes share.
# ---- End of site settings -------------------------------------------------------------------------------------------

set -u
folder=$results/$(basename "$1" .toml)
command=(sweep --output "$folder" "$@")

# As a job array, each task runs one value: sbatch --array=0-2 slurm/sweep.sbatch adhesion.toml eps 0.05 0.1 0.2
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    values=("${@:3}")
    if [[ ${2:--} == -* ]] || ((SLURM_ARRAY_TASK_ID >= ${#values[@]})); then
        echo "Task $SLURM_ARRAY_TASK_ID has no value. Leave out --array and use --vary, or for N values:" >&2
        echo "    sbatch --array=0-<N-1> slurm/sweep.sbatch CASE.toml NAME VALUE..." >&2
        exit 2
    fi
    setting=$2=${values[SLURM_ARRAY_TASK_ID]}
    command=(run "$1" --set "$setting" --output "$folder/${setting//\//_}" --resume)
fi

# Intel's mpirun is a shell script, which the warning would kill. Every MPI's mpiexec passes it on.
[[ ${launcher%% *} != *mpirun ]] || launcher=${launcher/mpirun/mpiexec}
# The launcher takes this shell's place, so it gets the warning and passes it to the ranks.
# shellcheck disable=SC2086
exec $launcher "$venv/bin/parsat" "${command[@]}"
