"""`parsat check`: what a case means, what its run would guarantee, and what it would cost."""

import math
from importlib import import_module
from pathlib import Path

import sympy

from parsat.case import read_case
from parsat.cli import equation
from parsat.cli.report import entries, grid_line, print_sections
from parsat.model.entries import Cells, Entry
from parsat.runtime import launcher
from parsat.timeloop.settings import Settings

MOST_CELLS = 2**18  # Of the grid on which the data are tried, so that a login node can check any case.


def check(path: Path, overrides: list[str], ranks: int | None) -> None:
    """Print the report, a part at a time, so that what was understood shows even if a later part fails. Collective."""
    show = print_sections if launcher.tasks()[1] == 0 else lambda _: None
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
            "Grid": [grid_line(cells, bounds, stored["periodic"], stored["mask"] is not None)],
            "Run": [_plan(plan)],
        }
    )
    show({"Size": case.size(ranks).splitlines()})

    remarks = []
    if math.prod(cells) > MOST_CELLS and _fit_any_grid([*initial.values(), *model.potential], stored["mask"]):
        cells = _coarser(cells)
        case = read_case(path, [*overrides, f"grid.cells={cells}"])
        remarks.append(f"(The data were tried on {' x '.join(map(str, cells))} cells.)")
    simulation = case.simulation()
    verdicts = [
        f"{'no ' if why else 'yes'}  {what}{f': {why}' if why else ''}" for what, why in simulation.guarantees().items()
    ]
    show({"Method": entries(simulation.describe()["simulation"]), "Guarantees": [*verdicts, *remarks]})
    show({"Warnings": [*import_module("parsat.timeloop.traps").warnings(simulation, grid), *plan.warnings]})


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
