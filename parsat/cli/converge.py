"""`parsat converge`: estimate a case's errors in space and in time, or solve it to a target."""

from pathlib import Path

from parsat.runtime.parallel import MPI, collectively, say  # First, since it sets variables that NumPy and h5py read.

# isort: split
from parsat.accuracy import target as search
from parsat.accuracy.trials import Limits, Trials
from parsat.case import read_case
from parsat.errors import InputError, ParsatError, SolverError, Stopped
from parsat.storage.paths import expanded, names_a_file

_OF_THE_CASE = ("dt", "tolerance", "every", "threshold", "max_steps")


def converge(
    path: Path, overrides: list[str], target: float | None, max_cells: float | None, max_memory: float | None,
    output: Path | None, overwrite: bool,
) -> None:  # fmt: skip
    """Print the report and draw its picture. With a target, store the run too. Collective."""
    comm = MPI.COMM_WORLD
    with collectively(comm):
        case = read_case(path, overrides)
        plan, folder = case.plan(), expanded(output or f"{path.stem}-converge")
        if names_a_file(folder) or folder.is_file():
            raise InputError(f'--output "{folder}" must name a folder, for the picture and any run.')
        if target is not None:
            case.plan(output=folder, overwrite=overwrite, resume=False)  # It may hold the initial data.
    given = {name: value for name, value in case.run_settings.items() if name in _OF_THE_CASE} | {"steady": case.steady}
    given |= {} if target is None else {"output": folder, "overwrite": overwrite}
    simulation = case.simulation()
    trials = Trials(simulation._recipe(), plan.until, Limits.of(simulation.grid, max_cells, max_memory), given)
    say(comm, f"Comparing runs of {path}" + (f", of up to {trials.limits}:" if target else ":"))
    try:
        accuracy, shortfall = search.converge(trials, target)
    except Stopped:  # Its status would promise that it can be resumed.
        raise ParsatError("Interrupted.") from None
    say(comm, str(accuracy))
    say(comm, f"See {accuracy.plot(folder / 'accuracy.png')}.")
    if shortfall:
        raise SolverError(shortfall)
    if target is not None:
        say(comm, f'The run is in "{folder}".')
