"""What the command line and the environment say about how this process was started. Needs no MPI."""

import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

# For each kind of launcher, its variables for the task count and the task's number. The innermost comes first.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),  # Set by srun. SLURM_NTASKS would also count a batch script's `python`.
)
_OTHER_SIGNS = ("PMIX_RANK", "PMI_RANK", "PMI_FD", "SLURM_STEP_ID", "ALPS_APP_PE", "PALS_RANKID", "FLUX_TASK_RANK")


def tasks() -> tuple[int, int, str]:
    """Return how many tasks a launcher started, which one this is, and the variable that says so."""
    for count, number in _LAUNCHERS:
        if _is_set(count) and os.environ[count].isdigit():
            return int(os.environ[count]), int(os.environ.get(number, "0")), count
    return 1, 0, ""


def alone() -> bool:
    """Return whether this process was started without any launcher."""
    return not tasks()[2] and not any(map(_is_set, _OTHER_SIGNS))


def _is_set(name: str) -> bool:
    """In the one terminal that `srun --pty` starts, Slurm's variables tell of that shell, not of this process."""
    in_shell = "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_PROCID", "0") == "0"
    return name in os.environ and not (name.startswith("SLURM") and in_shell)


def cores() -> int:
    """Return how many physical cores this process may use."""
    try:
        topologies = [Path(f"/sys/devices/system/cpu/cpu{cpu}/topology") for cpu in os.sched_getaffinity(0)]
        return len({(topology / "thread_siblings_list").read_text() for topology in topologies})
    except (AttributeError, OSError):  # Not Linux.
        return os.cpu_count() or 1


def split_options(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the program's arguments and PETSc's. PETSc's are words after one dash, each with its value if any."""
    own: list[str] = []
    petsc: list[str] = []
    wants_value = False
    for index, argument in enumerate(arguments):
        if argument == "--":
            return [*own, *arguments[index:]], petsc
        is_option = re.fullmatch(r"-[A-Za-z]\w+", argument) is not None
        is_value = wants_value and re.match(r"-[-A-Za-z]", argument) is None
        (petsc if is_option or is_value else own).append(argument)
        wants_value = is_option
    return own, petsc


def in_notebook() -> bool:
    """Return whether what is printed goes to a cell of a notebook."""
    return isinstance(sys.stdout, getattr(sys.modules.get("ipykernel.iostream"), "OutStream", ()))


def petsc_options() -> list[str]:
    """Return PETSc's options on this command line, or none where it belongs to a test runner or a notebook."""
    hosted = any(name in sys.modules for name in ("_pytest", "ipykernel"))
    return [] if hosted else split_options(sys.argv[1:])[1]
