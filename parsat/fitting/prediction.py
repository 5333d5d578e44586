"""What the model gives for each value of an experiment, with the slopes of that by the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.fitting.observations import Experiment
from parsat.fitting.points import Points
from parsat.fitting.sampling import Course, Steps, readings
from parsat.fitting.setup import JUMPS, Setup, nudged
from parsat.formula.functions import Slot
from parsat.formula.names import shown
from parsat.measures.formula import Measures
from parsat.measures.state import domain_of, on_cells

Array = np.ndarray
_NUDGE = 1e-7  # Of a parameter's size. A measure's slope is its difference over this far along the state's slope.
_STEPWISE = {"clusters", "wavelength"}


class Prediction(NamedTuple):
    values: Array
    slopes: Array  # As (value, parameter).
    steps: int


def predict(
    setup: Setup, experiment: Experiment, names: Sequence[str], sizes: Mapping[str, float], steps: Steps
) -> Prediction:
    """`names` are those of the columns, and `sizes` the typical ones of the parameters. Collective."""
    variables = [*setup.model.columns, *setup.model.convolved]
    of_column = np.array([variables.index(name) if name in variables else -1 for name in names])
    variable, found = of_column[experiment.columns], np.empty((len(experiment.values), 1 + len(sizes)))
    nearby = _nearby(setup, sizes) if (variable < 0).any() else []

    def read(run: Course, time: float) -> int:
        evolution, now = run.simulation.evolution, experiment.times == time
        state, slopes = evolution.variables(), run.tangent.slopes() if run.tangent else ()
        if len(rows := np.flatnonzero(now & (variable >= 0))):
            points = Points(setup.grid, evolution.inside, experiment.places[rows])
            for k, block in enumerate([state, *slopes]):
                found[rows, k] = points(block)[variable[rows], np.arange(len(rows))]
        for column in np.unique(experiment.columns[now & (variable < 0)]):
            found[now & (experiment.columns == column)] = _measured(run.simulation, names[column], slopes, nearby)
        return evolution.steps

    taken = readings(setup, sizes, steps, np.unique(experiment.times).tolist(), read)[-1]
    return Prediction(found[:, 0], found[:, 1:], taken)


def check_measures(setup: Setup, names: Sequence[str], parameters: Sequence[str]) -> None:
    """Refuse those of the columns that move in steps, since their slopes would be 0 and mislead the search."""
    own = setup.measures()
    measured = [name for name in names if name in own.named]
    sizes = {name: abs(setup.model.parameters[name]) or 1.0 for name in parameters}
    for name in measured:
        functions, switches = own.parts(name)[0], _switches(own, name)
        moving = any(_switches(other, name) != switches for other, _ in _nearby(setup, sizes))
        if functions & _STEPWISE or moving or any(switch.atoms(Slot) for switch in switches):
            raise InputError(
                f"The measure {name} = {shown(own.named[name])} changes in steps, so it has no slope to fit by. Fit a "
                "smooth one. In place of a > b, for one, write (1 + tanh((a - b) / width)) / 2."
            )


def _switches(measures: Measures, name: str) -> set[sympy.Expr]:
    return {part for expr in measures.parts(name)[1] for part in expr.atoms(*JUMPS)}


def _nearby(setup: Setup, sizes: Mapping[str, float]) -> list[tuple[Measures, float]]:
    """Return the measures with each parameter in turn moved a little, and how far."""
    models = (nudged(setup.model, name, _NUDGE * size) for name, size in sizes.items())
    return [(replace(setup, model=model).measures(), shift) for model, shift in models]


def _measured(simulation: Any, name: str, slopes: Any, nearby: Sequence[tuple[Measures, float]]) -> list[float]:
    """Return a measure, and then its slopes."""
    variables, species = [*simulation.model.columns, *simulation.model.convolved], simulation.model.species

    def moved(change: Array, field: str) -> Array:
        values = on_cells(simulation, field)
        values = values + change[..., variables.index(field)] if field in variables else values
        return np.maximum(values, 0) if field in species else values

    value, domain = simulation.measure(name), domain_of(simulation)
    return [value] + [
        (measures.value(name, domain, simulation.time, partial(moved, shift * slope)) - value) / shift
        for (measures, shift), slope in zip(nearby, slopes, strict=True)
    ]
