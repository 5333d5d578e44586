"""What the user's PETSc options ask of the solvers, and which of them have had no effect."""

import ctypes
from typing import Any

from parsat.errors import InputError
from parsat.runtime.parallel import PETSc

# These only watch, or set when to stop, so they must not change which solver runs.
_OBSERVERS = ("ksp_monitor", "ksp_view", "ksp_converged_reason", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_divtol")
_STEERING = ("ksp_", "pc_", "sub_", "snes_type", "snes_mf", "snes_fd", "snes_lag")
_READ_AT_EXIT = ("log_", "options_", "malloc", "memory_", "objects_", "citations", "mpi_")
_OVERRULED = ("snes_rtol", "snes_atol", "snes_stol", "snes_divergence_tolerance", "snes_convergence_test")
_UNSUITED = (56, 86)  # PETSc's errors for a combination that it does not support, and for an unknown type.
_OWN_LEVELS = ("pc_mg_levels", "pc_mg_galerkin")


def given() -> dict[str, str]:
    """Return the options, without marking any as used."""
    return dict(PETSc.Options().getAll())


def steered() -> bool:
    """Return whether the user has a say in the linear solver, which must then be one of PETSc's."""
    return any(name.startswith(_STEERING) and not name.startswith(_OBSERVERS) for name in given())


def steers_newton() -> bool:
    """Return whether the SNES may try states of its own choosing."""
    return any(
        name.startswith(("snes_type", "snes_linesearch", "snes_mf", "snes_fd", "snes_test", "npc_")) for name in given()
    )


def check() -> None:
    options = given()
    for name in _OWN_LEVELS:
        if name in options and options.get("pc_type") in (None, "mg"):
            raise InputError(
                f"PETSc's option -{name} cannot be used, since parsat builds the levels of its multigrid from the "
                "fluxes. Leave it out, or use -pc_type gamg or hypre."
            )
    if "snes_mf_operator" in options or options.get("snes_type") in ("ksponly", "ksptransposeonly"):
        raise InputError(
            "PETSc's options -snes_mf_operator and -snes_type ksponly cannot be used: parsat applies the whole "
            "Jacobian itself, and iterates until the guarantees hold. Leave them out."
        )


def refusal(error: Any) -> Exception:
    """Return what to raise for an error of PETSc: the user's own, if their options are its likely cause."""
    if not (steered() and error.ierr in _UNSUITED):
        return error
    typed = " ".join(f"-{name} {value or ''}".strip() for name, value in given().items())
    reason = str(error).splitlines()[-1].split("] ", 1)[-1]
    return InputError(f"PETSc cannot solve with {typed}: {reason}. Change those options, or leave them out.")


def ignored() -> list[str]:
    """Return a notice for the options that have had no effect so far."""
    names, notices = [name for name in given() if not name.startswith(_READ_AT_EXIT)], []
    if overruled := [f"-{name}" for name in names if name in _OVERRULED]:
        notices.append(
            f"{', '.join(overruled)} has no effect: Newton stops when the guarantees hold. Set tolerance instead."
        )
    if unused := [f"-{name}" for name in names if name not in _OVERRULED and not _used(name)]:
        notices.append(
            f"PETSc has not used {', '.join(unused)}. Check the spelling, and with -snes_view that this solver runs."
        )
    return notices


def _used(name: str) -> bool:
    used = ctypes.c_int(0)  # petsc4py has a binding only from 3.23.
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
