"""`parsat check`: what a case means, what its run would guarantee, and what it would cost."""

import math
from importlib import import_module
from pathlib import Path
from typing import Any

import sympy

from parsat.case import Case, read_case
from parsat.cli import equation
from parsat.cli.report import entries, grid_line, print_sections
from parsat.data.source import Source
from parsat.errors import InputError
from parsat.model.data import Tabulated
from parsat.model.entries import Cells, Entry
from parsat.runtime import launcher
from parsat.timeloop.settings import Settings

MOST_CELLS = 2**18  # Of the grid on which the data are tried, so that a login node can check any case.


def check(path: Path, overrides: list[str], ranks: int | None, plot: bool = False, output: Path | None = None) -> None:
    """Print the report, a part at a time, so that what was understood shows even if a later part fails. Collective."""
    show = print_sections if launcher.tasks()[1] == 0 else lambda _: None
    picture = output or (Path(f"{path.stem}-check.png") if plot else None)
    case = read_case(path, overrides)
    model, plan, grid = case.model, case.plan(), case.grid
    cells = [axis.cells for axis in grid.axes]
    bounds = {axis.name: (axis.low, axis.high) for axis in grid.axes}
    stored, initial = grid.describe(), model.initial_data(case.initial)
    show(
        {
            "Equation": equation.equation(model, grid.dimension),
            "Bound": [equation.bound(model)],
            "Initial": equation.initial_data(model, grid.dimension, initial),
            "Grid": [grid_line(cells, bounds, stored, stored["mask"] is not None)],
            "Run": [_plan(plan)],
        }
    )
    show({"Size": case.size(ranks).splitlines()})

    remarks = []
    movable = not any(source.depends_on_cells([name]) for name, source in model.data_sources.items())
    if (
        math.prod(cells) > MOST_CELLS
        and movable
        and _fit_any_grid([*initial.values(), *model.potential], stored["mask"])
    ):
        cells = _coarser(cells)
        case = read_case(path, [*overrides, f"grid.cells={cells}"])
        remarks.append(f"(The data were tried on {' x '.join(map(str, cells))} cells.)")
    unused: list[str] = []
    try:
        simulation = case.simulation()
        unused = _unused(case)
    finally:  # How a file was understood may well be why the data are refused.
        show({"Data": _understood(case) + unused})
    verdicts = [
        f"{'no ' if why else 'yes'}  {what}{f': {why}' if why else ''}" for what, why in simulation.guarantees().items()
    ]
    show({"Method": entries(simulation.describe()["simulation"]), "Guarantees": [*verdicts, *remarks]})
    show({"Warnings": [*import_module("parsat.timeloop.traps").warnings(simulation, grid), *plan.warnings]})
    if picture:
        show({"Picture": [str(_draw(picture, case, simulation))]})


def _files(case: Case) -> list[tuple[str, Source]]:
    """Return the files that cover the box, each with the name of what it stands for."""
    model = case.model
    entries = {f"initial.{name}": entry for name, entry in case.initial.items()}
    entries |= {f"potential.{name}": entry for name, entry in zip(model.species, model.potential, strict=True)}
    files = {what: entry.source for what, entry in entries.items() if isinstance(entry, Cells)}
    files |= {"mask": case.grid.mask} | {f"data.{name}": source for name, source in model.data_sources.items()}
    return [(what, source) for what, source in files.items() if isinstance(source, Source)]


def _kernels(case: Case) -> list[Any]:
    formulas = [kernel for kernel in case.model.kernels.values() if isinstance(kernel, sympy.Expr)]
    return sorted({table.func for formula in formulas for table in formula.atoms(Tabulated)}, key=lambda t: t.what)


def _understood(case: Case) -> list[str]:
    """Return a line for each file that has been read: what it stands for, and how it was taken."""
    account = import_module("parsat.sampling.placing").account
    said = [(what, source, line) for what, source in _files(case) for line in _accounts(source, what)]
    said += [(table.what, table.cells.source, f"a kernel of {account(table.profile())}") for table in _kernels(case)]
    users: dict[tuple[str, str], list[str]] = {}
    for what, source, line in said:
        users.setdefault((_name(source), line), []).append(what)
    return [f"{name} gives {' and '.join(dict.fromkeys(whats))}: {line}" for (name, line), whats in users.items()]


def _unused(case: Case) -> list[str]:
    """Return a line for each named file that setting up a simulation has not read."""
    kernels = [table.cells.source for table in _kernels(case)]
    idle = [(what, source) for what, source in _files(case) if not source.accounts and source not in kernels]
    return [f"{_name(source)} gives {what}, which nothing uses" for what, source in idle if what.startswith("data.")]


def _accounts(source: Source, what: str) -> dict[str, Any]:
    """Return each line about a file, with how it lies on the grid. One that serves several species has several."""
    return dict([source.accounts[what]] if what in source.accounts else source.accounts.values())


def _name(source: Source) -> str:
    return Path(str(source.path)).name + f":{source.part}" * bool(source.part)


def _draw(picture: Path, case: Case, simulation: Any) -> Path:
    files = _files(case)
    if any(picture.resolve() == Path(str(source.path)).resolve() for _, source in files):
        raise InputError(f'The picture would replace "{picture}", which the case reads. Choose another --output.')
    data = {f"{what}\n{_name(source)}": fit for what, source in files for fit in _accounts(source, what).values()}
    return import_module("parsat.plot.inputs").inputs(picture, simulation, data)


def _plan(settings: Settings) -> str:
    end = f"{settings.until:g}"
    if settings.steady:
        end = "a steady state" + (f", or at most to {end}" if math.isfinite(settings.until) else "")
    steps = "error-controlled steps" if settings.dt is None else f"steps of {settings.dt:g}"
    frames = "the first and last frames" if settings.every is None else "frames at the times listed"
    if isinstance(settings.every, float):
        frames = f"a frame every {settings.every:g}"
    return f'from t = {settings.start:g} to {end}, by {steps}, with {frames} in "{settings.output}"'


def _fit_any_grid(data: list[Entry], mask: object) -> bool:
    """Whether all data are formulas or stored frames, and none is an array of the grid's own shape."""
    movable = all(isinstance(e, sympy.Expr) or (isinstance(e, Cells) and e.bounds) for e in data)
    return movable and not str(mask).startswith("array")


def _coarser(cells: list[int]) -> list[int]:
    cells = list(cells)
    while math.prod(cells) > MOST_CELLS:
        cells[cells.index(max(cells))] = (max(cells) + 1) // 2
    return cells
