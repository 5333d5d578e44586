"""Starting a job, agreeing on failures, and ending it with one message."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.launch import ROOT, python, run

from parsat import InputError, ParsatError
from parsat.runtime.launcher import alone, split_options
from parsat.runtime.parallel import MPI, PETSc, collectively

START = "import sys, parsat; from parsat.runtime.parallel import MPI, PETSc; comm = MPI.COMM_WORLD\n"


@pytest.mark.mpi
def test_a_failure_on_one_rank_is_raised_on_all():
    comm = MPI.COMM_WORLD
    with pytest.raises(InputError, match=r"^rank 1$"), collectively(comm):  # noqa: PT012
        if comm.rank > 0:
            raise InputError(f"rank {comm.rank}")
    with pytest.raises(ParsatError, match=r"ZeroDivisionError.*test_parallel\.py"), collectively(comm):
        _ = 1 / (comm.size - 1 - comm.rank)


@pytest.mark.parametrize("ranks", [None, 3])
def test_bad_input_gives_one_message_and_its_status(ranks):
    result = run(python(START + "raise parsat.InputError('too few cells')"), ranks, status=2)
    assert result.stderr.count("too few cells") == 1
    assert "Traceback" not in result.stderr


def test_an_exception_on_all_ranks_is_printed_once():
    assert run(python(START + "{}['lost']"), 3, status=1).stderr.count("KeyError: 'lost'") == 1


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [
        ("if comm.rank > 0: {}['lost']", 1, "KeyError: 'lost'"),
        ("if comm.rank == 2: sys.exit(7)", 7, "rank 2 of 3 ended with status 7"),
        ("if comm.rank == 0: exit('no data')", 1, "no data"),
    ],
)
def test_a_failure_on_some_ranks_ends_the_job(failure, status, message):
    result = run(python(f"{START}{failure}\ncomm.Barrier()"), 3, status=status)
    assert result.stderr.count(message) == 1


def test_a_caught_or_successful_exit_ends_nothing():
    script = "try: sys.exit(3)\nexcept SystemExit as stop: assert stop.code == 3\nprint(comm.allreduce(1)); sys.exit(0)"
    assert run(python(START + script), 2).stdout.count("2") == 2


@pytest.mark.parametrize(
    ("more", "is_alone"),
    [
        ({}, False),
        ({"SLURM_PTY_PORT": "1"}, True),
        ({"SLURM_PTY_PORT": "1", "SLURM_PROCID": "1"}, False),
        ({"SLURM_PTY_PORT": "1", "OMPI_COMM_WORLD_SIZE": "2"}, False),
    ],
)
def test_the_shell_of_an_interactive_job_is_no_launcher(more, is_alone, monkeypatch):
    monkeypatch.setattr("os.environ", {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", **more})
    assert alone() == is_alone


def test_mpi_starts_in_the_shell_of_an_interactive_job():
    shell = {"SLURM_NODELIST": "localhost", "SLURM_JOBID": 1, "SLURM_STEP_ID": 0, "SLURM_PTY_PORT": 1}
    script = (
        "import os; from parsat.runtime.parallel import MPI; print(MPI.COMM_WORLD.size, os.environ['SLURM_STEP_ID'])"
    )
    assert run(python(script), env=shell).stdout.split() == ["1", "0"]


def test_a_launcher_from_another_mpi_is_refused():
    result = run(python(START + "print('ran')"), env={"PMI_SIZE": 4}, status=1)
    assert "started 4 tasks" in result.stderr
    assert result.stdout == ""


def test_plain_python_in_a_batch_script_gets_petsc_options_and_parallel_hdf5():
    script = START + "import h5py; print(h5py.get_config().mpi, PETSc.Options().getAll())"
    command = python(script, "--cells", "8", "-pc_type", "hypre", "-v")
    stdout = run(command, env={"SLURM_NTASKS": 4, "SLURM_PROCID": 0}).stdout
    assert stdout.startswith("True")
    assert "'pc_type': 'hypre'" in stdout
    assert "cells" not in stdout


def test_slepc_is_found_beside_petsc():
    from slepc4py import SLEPc

    assert SLEPc.Sys.getVersion()[:2] == PETSc.Sys.getVersion()[:2]


@pytest.mark.parametrize("chosen", ["", "2"])
def test_each_rank_has_one_thread_unless_the_user_chose(chosen):
    script = """
        import numpy, threadpoolctl
        count = lambda: max([1, *(pool["num_threads"] for pool in threadpoolctl.threadpool_info())])
        before = count()
        import parsat.runtime.parallel
        print(before, count())
    """
    env = {"OMP_NUM_THREADS": chosen, "OPENBLAS_NUM_THREADS": "", "MKL_NUM_THREADS": ""}
    before, after = map(int, run(python(script), env=env).stdout.split())
    assert after >= before if chosen else after == 1


OWN = st.sampled_from([["--resume"], ["--until", "-1"], ["--dt", "1/64"], ["-h"], ["--set", "a=-b"], ["--dt=-1e-3"]])
PETSC = st.sampled_from([["-log_view"], ["-pc_type", "hypre"], ["-shift", "-1e-3"], ["-log_view", ":log.txt"]])


@given(st.lists(st.tuples(st.just(0), OWN) | st.tuples(st.just(1), PETSC)))
def test_mixed_options_are_told_apart(groups):
    expected = tuple([word for side, group in groups if side == wanted for word in group] for wanted in (0, 1))
    assert split_options([word for _, group in groups for word in group]) == expected


def test_a_lone_process_asks_for_no_threads_and_can_launch_a_job():
    script = """
        import subprocess, sys
        from parsat import Grid
        from mpi4py import MPI
        assert MPI.Query_thread() == MPI.THREAD_FUNNELED
        subprocess.run(["mpiexec", "-n", "2", "echo", "launched"], check=True)
    """
    assert run(python(script)).stdout.count("launched") == 2


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (
            "from parsat.runtime.libraries import *; start_mpi(); start_petsc()\n"
            "from petsc4py import PETSc; PETSc.ScalarType = complex",
            "complex128",
        ),
        ("import sys; sys.modules['mpi4py_fft'] = None", "pip install mpi4py-fft"),
    ],
    ids=["complex PETSc", "no mpi4py-fft"],
)
def test_an_unusable_library_gets_its_cure(damage, words):
    script = f"{damage}\nfrom parsat import *\nSimulation(Model(interaction='r'), Grid(x=(0, 1), cells=4), 1)"
    stderr = run(python(script), status=1).stderr
    assert words in stderr
    assert "Traceback" not in stderr


def test_only_the_runtime_changes_the_state_of_the_process():
    effects = (
        r"os\.environ(\[[^]]*] = |\.(update|setdefault|pop))|os\.(putenv|chdir|umask)\(|signal\.signal\(|\bgc\.|atexit"
        r"|sys\.(excepthook|exit) = |sys\.path\.|sys\.modules\[[^]]*] = |setrecursionlimit|np\.seterr\(|numba\.config"
    )
    outside = [path for path in (ROOT / "parsat").rglob("*.py") if path.parent.name != "runtime"]
    assert outside
    assert [path for path in outside if re.search(effects, path.read_text())] == []
