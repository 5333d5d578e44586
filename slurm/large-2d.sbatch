#!/bin/bash
# A large 2D run that stores its state before the time limit, and requeues itself until it has finished.
#     sbatch slurm/large-2d.sbatch CASE.toml [flags of parsat run]
#     sbatch slurm/large-2d.sbatch [flags of drivers/adhesion.py]       # In a clone: the paper's run on 4096 x 4096 cells.
# Both use error control, unless a flag sets the step.
#SBATCH --job-name=parsat-large
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
# The warning must leave time for one step and one frame.
#SBATCH --signal=B:USR1@300
#
# ---- Site settings: edit this block only ----------------------------------------------------------------------------
##SBATCH --account=my-account
##SBATCH --partition=my-partition
#SBATCH --ntasks=256
#SBATCH --mem-per-cpu=1G
#SBATCH --time=12:00:00
# module load openmpi petsc hdf5 fftw python
venv=${PARSAT_VENV:-.venv}
[[ $(mpiexec --version 2>&1) == *HYDRA* ]] && kind=pmi2 || kind=pmix # MPICH often lacks PMIx.
launcher=${PARSAT_LAUNCHER:-srun --mpi=$kind --kill-on-bad-exit=1} # Or mpiexec.
results=${PARSAT_RESULTS:-runs}                                   # On a file system that all the nodes share.
# ---- End of site settings -------------------------------------------------------------------------------------------

set -u
most_restarts=${PARSAT_RESTARTS:-20}
restarts=${SLURM_RESTART_COUNT:-0}
echo "Job $SLURM_JOB_ID, attempt $((restarts + 1))${SLURM_NTASKS:+, on $SLURM_NTASKS ranks}: $(date)"

output=$results/$SLURM_JOB_NAME
if [[ ${1:-} == *.toml ]]; then
    program=(-m parsat run "$1" --set run.dt=auto)
    shift
else
    program=(drivers/adhesion.py --cells 4096 --dt auto --every 1)
fi
# Intel's mpirun is a shell script, which the warning would kill. Every MPI's mpiexec passes it on.
[[ ${launcher%% *} != *mpirun ]] || launcher=${launcher/mpirun/mpiexec}

# Prints where the stored runs that were told to stop have stopped.
stops() {
    "$venv/bin/python" -c 'import pathlib, sys, parsat
for run in (parsat.load(path.parent) for path in sorted(pathlib.Path(sys.argv[1]).rglob("setup.h5"))):
    if run.status == "stopped":
        print(run.folder, run.diagnostics["time"][-1])' "$output" 2>/dev/null
}

# Only this shell gets the warning, and it cannot act on it while a command is in the foreground.
warned=no
trap 'warned=yes; kill -USR1 "${job:-}" 2>/dev/null' USR1
before=$(stops)
$launcher "$venv/bin/python" "${program[@]}" --output "$output" --resume "$@" &
job=$!
[[ $warned == no ]] || kill -USR1 "$job"
while kill -0 "$job" 2>/dev/null; do wait "$job"; done # A signal cuts `wait` short.
wait "$job"
status=$?

# 75 is a stored stop. The launcher hides it if it kills a rank that is slow to leave, so ask the folder too.
if [[ $status != 0 && $status != 75 ]]; then
    after=$(stops)
    [[ -z $after || $after == "$before" ]] || status=75
fi
# 138 is death by the warning itself, during start-up, which loses nothing either.
if [[ $status == 75 || ($status == 138 && $warned == yes) ]]; then
    if ((restarts < most_restarts)); then
        echo "Requeueing."
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not requeueing after $restarts restarts. Submit the job again to go on."
    fi
fi
exit "$status"
