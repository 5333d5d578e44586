"""Run a command or a script in a job of its own, on any number of ranks, under a timeout."""

import os
import subprocess
import sys
import textwrap
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]

# Let Open MPI 4 and 5 run as root, and with more ranks than cores.
_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",  # With the next, shared memory only: no time goes on looking for networks.
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_orte_execute_quiet": "1",
}
_INHERITED = ("OMPI_", "ORTE_", "PRTE_", "PMIX_", "PMI_", "SLURM_", "PETSC_OPTIONS", "PYTEST_", "H5PY_")


def environment(**extra):
    """Return this process's variables, without those that tie it to its own MPI job."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(_INHERITED)}
    path = os.pathsep.join([str(Path(sys.executable).parent), kept.get("PATH", "")])
    return {**kept, **_MPI_SETTINGS, "PATH": path, **{name: str(value) for name, value in extra.items()}}


def start(command, ranks=None, *, cwd=None, env=None):
    """Start a command, under mpiexec if `ranks` is given, and return its Popen. End it with `finish`."""
    launcher = [] if ranks is None else ["mpiexec", "-n", str(ranks)]
    return subprocess.Popen(
        [*launcher, *map(str, command)],
        cwd=cwd,
        env=environment(**(env or {})),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def kill(process, signal=9):
    """Signal a started job's launcher and all its ranks, which have process groups of their own in its session."""
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(ProcessLookupError):
            if os.getsid(int(entry.name)) == process.pid:
                os.kill(int(entry.name), signal)


def finish(process, timeout=120):
    """Wait for a started job and return its CompletedProcess. One that hangs is killed, and fails the test."""
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        stdout, stderr = process.communicate()
        raise AssertionError(f"{process.args} still ran after {timeout} s.\n{stdout}\n{stderr}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run(command, ranks=None, *, status=0, timeout=120, cwd=None, env=None):
    """Run a command to its end, and check its exit status unless `status` is None."""
    result = finish(start(command, ranks, cwd=cwd, env=env), timeout)
    assert status in (None, result.returncode), f"Status {result.returncode}.\n{result.stdout}\n{result.stderr}"
    return result


def python(script, *arguments):
    """Return the command that runs a script, given as a Path or as source text."""
    source = [script] if isinstance(script, Path) else ["-c", textwrap.dedent(script)]
    return [sys.executable, *source, *arguments]


def parsat(*arguments):
    """Return the `parsat` command with these arguments."""
    return [Path(sys.executable).with_name("parsat"), *arguments]
