"""All that stays the same during a fit: the model, the data, the unknowns and the noise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parsat.errors import ParsatError, SolverError
from parsat.fitting.noise import noise_of
from parsat.fitting.observations import Experiment, Observations
from parsat.fitting.points import Points
from parsat.fitting.prediction import Prediction, check_measures, predict
from parsat.fitting.sampling import Steps
from parsat.fitting.setup import Setup
from parsat.fitting.unknowns import ROUND_OFF, unknowns_of
from parsat.model.entries import Cells, by_species, is_frame
from parsat.runtime.parallel import MPI

Array = np.ndarray


class Study:
    """Creating one checks the input, and needs no other rank. A point `u` has a coordinate for each of the `unknowns`.

    Attributes:
        setup: The simulation, on this rank alone.
        start, low, high: The coordinates of the model's own values, and of the ends of the ranges.
    """

    def __init__(self, setup: Setup, observations: Observations, vary: Any, each: Any, noise: Any) -> None:
        self.setup, self.observations = setup.on(MPI.COMM_SELF), observations
        self.unknowns, self.noise = unknowns_of(self.setup, vary, each, observations), noise_of(noise, observations)
        self.names = list(dict.fromkeys(unknown.name for unknown in self.unknowns))
        self.start, self.low, self.high = np.transpose(
            [list(map(each.coordinate, (each.start, each.low, each.high))) for each in self.unknowns]
        )
        check_measures(self.setup, observations.names, self.names)
        if (inside := self.setup.inside()) is not None:  # To refuse points outside the mask.
            places = np.concatenate([experiment.places for experiment in observations.experiments])
            Points(self.setup.grid, inside, places[~np.isnan(places).any(axis=1)])
        self._grids: dict[tuple[int, int], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_grids": {}}

    def own(self, experiment: Experiment) -> list[int]:
        """Return the numbers of the unknowns that an experiment depends on."""
        return [k for k, unknown in enumerate(self.unknowns) if unknown.label in (None, experiment.label)]

    def on_bound(self, u: Array) -> Array:
        return np.minimum(u - self.low, self.high - u) < ROUND_OFF

    def values(self, experiment: Experiment, u: Array) -> dict[str, float]:
        return {self.unknowns[k].name: self.unknowns[k].value(u[k]) for k in self.own(experiment)}

    def setup_of(self, experiment: Experiment, comm: Any, finer: int = 1) -> Setup:
        """Return an experiment's simulation at the model's own values."""
        if (key := (comm.py2f(), finer)) not in self._grids:  # Kernels and data are remembered by their grid.
            self._grids[key] = self.setup.on(comm, finer).grid
        setup = replace(self.setup, grid=self._grids[key])
        if experiment.start is None:
            return setup
        initial = _by_name(setup) | experiment.initial
        return replace(setup, initial=initial, settings={**setup.settings, "time": experiment.start})


def solved(study: Study, comm: Any, index: int, u: Array, steps: Steps, finer: int) -> Prediction | ParsatError:
    """Return one experiment's prediction, with slopes by its own coordinates, or why there is none. Collective."""
    experiment = study.observations.experiments[index]
    sizes = {study.unknowns[k].name: study.unknowns[k].size(u[k]) for k in study.own(experiment)}
    try:
        with np.errstate(all="ignore"):  # A trial value may overflow, and is then refused.
            setup = study.setup_of(experiment, comm, finer).at(study.values(experiment, u))
            found = predict(setup, experiment, study.observations.names, sizes, steps)
        if len(lost := np.flatnonzero(~np.isfinite(found.values + found.slopes.sum(axis=1)))):
            raise SolverError(
                f"The model's {study.observations.names[experiment.columns[lost[0]]]} has no value, or no slope, at "
                f"t = {experiment.times[lost[0]]:g}. A front, for one, has none once it has left the box."
            )
    except ParsatError as error:
        where = "" if experiment.label is None else f"For {study.observations.by} = {experiment.label}: "
        return type(error)(f"{where}{error}")
    return found._replace(slopes=found.slopes * list(sizes.values()))


def _by_name(setup: Setup) -> dict[str, Any]:
    """Return the initial data by name, with formulas as they were written."""
    entries = setup.model.initial_data(setup.initial)
    names = tuple(entries) if isinstance(setup.initial, Mapping) or is_frame(setup.initial) else setup.model.species
    shares = zip(names, entries.values(), by_species(setup.initial, names, "initial"), strict=False)
    return {name: entry if isinstance(entry, Cells) else given for name, entry, (given, _) in shares}
