"""Each column of each experiment beside the best fit, with that fit's curves between the data, to be drawn."""

from typing import Any, NamedTuple

import numpy as np

from parsat.fitting.misfit import Trial
from parsat.fitting.observations import Experiment
from parsat.fitting.prediction import predict
from parsat.fitting.sampling import Steps
from parsat.fitting.setup import Setup
from parsat.fitting.study import Study
from parsat.runtime.parallel import MPI

Array = np.ndarray
_MOST_CURVES = 7  # In a panel, which has a colour for each.
_TIMES, _PLACES = 60, 400  # Along a curve.


class Curve(NamedTuple):
    """The model at one time or at one place, with the `rows` of the series that belong to that."""

    label: str
    rows: Array
    along: Array
    values: Array


class Series(NamedTuple):
    """One column of one experiment.

    Attributes:
        misses: The data minus the model, in standard deviations.
        across: "t", or the one axis, along which the `curves` run. It is None if there are none, as for 2D frames.
    """

    title: str
    name: str
    coordinates: dict[str, Array]
    seen: Array
    fitted: Array
    misses: Array
    across: str | None
    curves: list[Curve]


def series_of(study: Study, comm: Any, index: int, best: Trial, steps: Steps) -> list[Series]:
    """Return those of one experiment. Collective."""
    observations, axes = study.observations, study.setup.grid.axes
    experiment = observations.experiments[index]
    first = sum(len(each.values) for each in observations.experiments[:index])
    setup, found = study.setup_of(experiment, comm).at(study.values(experiment, best.u)), []
    title = "" if experiment.label is None else f"{observations.by} = {experiment.label}"
    for column in np.unique(experiment.columns):
        name, rows = observations.names[column], np.flatnonzero(experiment.columns == column)
        times, places = experiment.times[rows], experiment.places[rows]
        coordinates = {"t": times} | {axis.name: places[:, a] for a, axis in enumerate(axes)}
        fitted, misses = best.predicted[first + rows], -(best.weights * best.residuals)[first + rows]
        series = Series(title, name, coordinates, experiment.values[rows], fitted, misses, None, [])
        spots = len(np.unique(np.nan_to_num(places), axis=0))
        if spots == 1 or spots <= min(_MOST_CURVES, len(np.unique(times))):
            series = series._replace(across="t", curves=_in_time(setup, name, steps, times, places))
        elif len(axes) == 1 and len(np.unique(times)) <= len(times) / 2:
            series = series._replace(across=axes[0].name, curves=_in_space(setup, name, steps, times))
        found.append(series)
    return found


def _in_time(setup: Setup, name: str, steps: Steps, times: Array, places: Array) -> list[Curve]:
    _, firsts, spot = np.unique(np.nan_to_num(places), axis=0, return_index=True, return_inverse=True)
    along, spots = np.linspace(setup.start, times.max(), _TIMES), places[firsts]
    values = _on_lattice(setup, name, steps, along, spots).T
    labels = [
        ", ".join(f"{axis.name} = {x:g}" for axis, x in zip(setup.grid.axes, place, strict=True) if not np.isnan(x))
        for place in spots
    ]
    return [Curve(label, spot.ravel() == k, along, values[k]) for k, label in enumerate(labels)]


def _in_space(setup: Setup, name: str, steps: Steps, times: Array) -> list[Curve]:
    axis, inside, shown = setup.grid.axes[0], setup.on(MPI.COMM_SELF).inside(), np.unique(times)
    shown = shown[np.unique(np.linspace(0, len(shown) - 1, _MOST_CURVES).round().astype(int))]
    cells = np.arange(0, axis.cells, 1 + axis.cells // _PLACES)
    kept = np.ones(len(cells), bool) if inside is None else inside[cells]
    values = np.full((len(shown), len(cells)), np.nan)
    values[:, kept] = _on_lattice(setup, name, steps, shown, axis.centres[cells[kept], None])
    return [Curve(f"t = {t:g}", times == t, axis.centres[cells], row) for t, row in zip(shown, values, strict=True)]


def _on_lattice(setup: Setup, name: str, steps: Steps, times: Array, places: Array) -> Array:
    """Return a column as (time, place)."""
    zeros = np.zeros(len(times) * len(places), int)
    wanted = Experiment(None, np.repeat(times, len(places)), zeros, np.tile(places, (len(times), 1)), zeros)
    return predict(setup, wanted, [name], {}, steps).values.reshape(len(times), -1)
