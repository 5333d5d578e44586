"""`parsat branch`: follow a case's steady state along a parameter, and draw the bifurcation diagram."""

from importlib import import_module
from pathlib import Path

from parsat.runtime.parallel import MPI, collectively, say  # First, since it sets variables that NumPy and h5py read.

# isort: split
from parsat.analysis.branch import Branch, Way
from parsat.case import read_case
from parsat.storage.branch import refuse_taken

_OF_A_SEARCH = ("threshold", "max_steps", "until")


def branch(
    path: Path, overrides: list[str], parameter: str, to: str, switch: int, step: float, output: Path | None,
    overwrite: bool,
) -> None:  # fmt: skip
    """Find the case's steady state, and store its branch and those that leave it. Collective."""
    comm = MPI.COMM_WORLD
    with collectively(comm):
        case = read_case(path, overrides)
        folder = output or Path(f"{path.stem}-branch")
        folders = [folder, *(folder / f"switch-{number + 1}" for number in range(switch))]
        Way.of(case.model, parameter, to, step)  # Now, since the search may be long.
        for each in folders if comm.rank == 0 and not overwrite else ():
            refuse_taken(each)
    simulation, settings = case.simulation(), case.run_settings if case.steady else {}
    simulation.steady_state(quiet=True, **{name: settings[name] for name in _OF_A_SEARCH if name in settings})
    first = simulation.branch(parameter, to, folder, step=step, overwrite=overwrite)
    _report(folder, first)
    points = [point for point in first.points if point.kind == "branch" and point.index < len(first) - 1]
    for point, each in zip(points, folders[1:], strict=False):
        _report(each, first.switch(point, to, each, step=step, overwrite=overwrite))
    if points and not switch:
        say(comm, "To follow the branch that leaves the first branch point, add --switch 1.")
    with collectively(comm):
        if comm.rank == 0:
            draw = import_module("parsat.plot.diagram").diagram
            print(draw(folder / "diagram.png", f"Steady states of {path.stem}", folders[: 1 + len(points)]))


def _report(folder: Path, found: Branch) -> None:
    name, lines = found.parameter, []
    for index, kind in [(0, "start"), *((point.index, point.kind) for point in found.points), (len(found) - 1, "end")]:
        growing = found.unstable[min(index + 1, len(found) - 1)]
        verdict = f"{growing} growing mode{'s' * int(growing > 1)}" if growing else "stable"
        lines.append(f"  {kind:7}at {name} = {found.values[index]:<9.6g} {'then ' * (kind != 'end')}{verdict}")
    say(MPI.COMM_WORLD, "\n".join([str(folder), *lines]))
