"""A model, a grid and a state, and the ways to move that state on."""

import copy
import math
from collections.abc import Mapping
from functools import cached_property, partial
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from parsat.runtime.parallel import PETSc  # isort: skip (first, so that h5py is the build that suits MPI)
from parsat.errors import InputError, SolverError
from parsat.formula.names import shown, spelling, suggestion
from parsat.formula.reading import parse_number
from parsat.measures.formula import Measures
from parsat.measures.state import domain_of, on_cells
from parsat.mesh.grid import Grid
from parsat.model.entries import description
from parsat.model.model import Model
from parsat.scheme.initial import initial_density
from parsat.scheme.problem import Problem
from parsat.stepping.choice import choose
from parsat.stepping.evolution import Evolution
from parsat.timeloop import footprint
from parsat.timeloop.notices import Notices
from parsat.timeloop.progress import Progress
from parsat.timeloop.runnable import Runnable

if TYPE_CHECKING:
    from parsat.accuracy.result import Accuracy
    from parsat.accuracy.trials import Recipe
    from parsat.analysis.branch import Branch, Subject
    from parsat.fitting.setup import Setup

_SAMPLINGS = ("centre", "average")


class Simulation(Runnable):
    """The state of a model on a grid. Creating one, and every method, is collective and the same on all ranks.

    Args:
        model: The equation.
        grid: The domain.
        initial: The densities, per species: formulas, NumPy functions, arrays, files or a stored frame.
        scheme: "implicit", "implicit-published", "split", "sweeping", "semi-implicit" or "explicit".
        order: 1 or 2, in space. The default is 1, but "semi-implicit" has only 2.
        sampling: "centre" takes the data, V and W at cell centres, and "average" as cell averages.
        walls: Open walls, such as {"x_min": {"value": 0.5}, "x_max": {"outflux": "0.3 * rho"}}, per species.
        time: The time of the initial data.
        time_order: For the two implicit schemes, the highest order in time, from 1 to 5. The default is 5 under error
            control. With a fixed dt it is 1, and 2 is the most.
        measures: Formulas for `measure` by name, which are stored with a run, and then drawn and exported.
    """

    def __init__(
        self,
        model: Model,
        grid: Grid,
        initial: Any,
        scheme: str = "implicit",
        order: int | None = None,
        sampling: str = "centre",
        walls: Mapping[str, Mapping[str, Any]] | None = None,
        time: float = 0,
        *,
        time_order: int | None = None,
        measures: Mapping[str, str] | None = None,
    ) -> None:
        if not (isinstance(model, Model) and isinstance(grid, Grid)):
            raise InputError(f"Simulation takes a Model and then a Grid, not {shown(model)} and {shown(grid)}.")
        self.model, self.grid = model, grid
        self.scheme, (self.order, steppers) = scheme, choose(scheme, order, time_order, grid)
        if not steppers[0].takes_instant and (instant := [n for n, field in model.signals.items() if field.instant]):
            raise InputError(
                f'The {scheme} scheme cannot solve for the instant field {instant[0]}. Use scheme="implicit".'
            )
        if sampling not in _SAMPLINGS:
            raise InputError(f"There is no sampling {shown(sampling)}. {suggestion(sampling, _SAMPLINGS)}")
        start = parse_number(time, "time")
        self._named = measures
        self.measures = MappingProxyType({} if measures is None else self._measures.named)
        footprint.check(model, grid, self.order, explicit=not steppers[0].solves)
        PETSc.garbage_cleanup(grid.comm)  # In parallel, this alone frees what earlier simulations held.
        problem = Problem(model, grid, sampling == "average", walls, self.order, steppers[0].published)
        self._walls, self._published = copy.deepcopy(walls), steppers[0].published
        self._initial = dict(initial) if isinstance(initial, dict) else initial
        self._tolerance = steppers[-1].tolerance
        self._settings: dict[str, Any] = {
            "scheme": scheme,
            "order": self.order,
            "sampling": sampling,
            "walls": description(walls or None),
            "time": start,
        } | ({} if time_order is None else {"time_order": steppers[0].time_order(self.order)})
        self.evolution = Evolution(problem, steppers[0], steppers[-1], initial_density(problem, initial, start), start)
        for name in self.measures:  # Data that do not cover the domain are refused now, and not after a long run.
            self.measure(name)

    def __repr__(self) -> str:
        species = ", ".join(self.model.species)
        return f"Simulation({species} at t = {self.time:g}, {self.scheme} at order {self.order}, on {self.grid!r})"

    @property
    def time(self) -> float:
        return self.evolution.time

    def step(self, dt: float) -> None:
        """Take one step of the scheme."""
        length = parse_number(dt, "dt")
        if not (length > 0 and math.isfinite(self.time + length)):
            raise InputError(f"dt = {shown(dt)} must be positive, such as 0.01.")
        Notices(self, Progress(shown=self.grid.comm.rank == 0)).name_lacking_guarantees()
        self.evolution.step_to(self.time + length)

    def energy(self) -> float:
        """Return the discrete energy."""
        return float(self.evolution.row["energy"])

    def mass(self) -> np.ndarray:
        """Return the mass of each species."""
        return self.evolution.row["mass"].copy()

    def measure(self, formula: str) -> float:
        """Return a formula of `integral`, `mean`, `maximum`, `minimum`, `at`, `front`, `clusters` and `wavelength`."""
        return self._measures.value(formula, domain_of(self), self.time, partial(on_cells, self))

    @cached_property
    def _measures(self) -> Measures:
        return Measures(self.model.describe(), self.grid.describe(), self._named)

    def gather(self, name: str | None = None) -> np.ndarray:
        """Return the densities on every rank, as (species, [z,] [y,] x), or one species or field. For small grids."""
        return self._gathered_by(name, self.evolution.density() if name is None else self.evolution.variables())

    def gather_xi(self) -> np.ndarray:
        """Return xi, the variation of the energy, as `gather` returns the state."""
        return self._gathered(self.evolution.variation())

    def guarantees(self) -> dict[str, str | None]:
        """Return each guarantee, with None if it holds for this model and scheme, or else with the reason why not."""
        return dict(self.evolution.guarantees)

    def stability(self, count: int = 4) -> np.ndarray:
        """Return the leading eigenvalues about the present state, which must be steady, the largest real part first.

        They are complex. The zeros of the kept masses, and of translations along periodic axes, are left out.
        """
        from parsat.analysis.branch import stability  # Only now, since few runs need it.

        return stability(self._subject(), self.evolution.density(), count)

    def branch(
        self,
        parameter: str,
        to: float | str,
        output: str | PathLike[str] | None = None,
        *,
        step: float = 0.02,
        overwrite: bool = False,
    ) -> "Branch":
        """Follow the present steady state, at fixed masses, as a parameter moves. The simulation stays as it is.

        Args:
            parameter: The name of one of the model's parameters.
            to: The value at which to end.
            output: A folder for the states and their table.
            step: The longest step, in which the whole way to `to`, or a change as large as the state, counts as 1.
            overwrite: Replace what `output` holds.
        """
        from parsat.analysis.branch import Way, follow

        way = Way.of(self.model, parameter, to, step)
        return follow(self._subject(), self.evolution.density(), way, output, overwrite)

    def converge(
        self,
        until: float | None,
        target: float | None = None,
        *,
        max_cells: float | None = None,
        max_memory: float | None = None,
        **others: Any,
    ) -> "Accuracy":
        """Estimate the errors at `until`, from runs on other grids and with other steps. The simulation stays as it is.

        Args:
            until: The final time. The runs start from the initial data.
            target: A relative L1 error to get below, with more cells, second order or a tighter tolerance.
                If that cannot be done, this raises SolverError.
            max_cells, max_memory: The limits on any run: its cells, and its gigabytes over all ranks.
            others: `dt`, `tolerance`, `every`, `output`, `overwrite` and `quiet`, as for `run`. With `steady=True`
                the runs are those of `steady_state`, and take its `threshold` and `max_steps` too.
        """
        from parsat.accuracy.target import converge
        from parsat.accuracy.trials import Limits, Trials

        trials = Trials(self._recipe(), until, Limits.of(self.grid, max_cells, max_memory), others)
        accuracy, shortfall = converge(trials, target)
        if shortfall:
            raise SolverError(f"{shortfall}\n{accuracy}")
        return accuracy

    def sample(self, times: Any, at: Any, *, dt: float | None = None, tolerance: float | None = None) -> np.ndarray:
        """Return the species as (time, species, point), in a run from the initial data. The simulation stays as it is.

        Args:
            times: The times, in any order.
            at: The points, with a row for each and x first, or in 1D a flat list. Between centres, values are linear.
            dt, tolerance: As for `run`.
        """
        from parsat.fitting.sampling import sample

        return sample(self._setup(), times, at, (), dt, tolerance)

    def sensitivities(
        self, times: Any, at: Any, parameters: Any, *, dt: float | None = None, tolerance: float | None = None
    ) -> np.ndarray:
        """Return the slopes of `sample` by the parameters of these names, as (parameter, time, species, point)."""
        from parsat.fitting.sampling import sample

        setup = self._setup()
        return sample(setup, times, at, setup.varied(parameters), dt, tolerance)

    def describe(self) -> dict[str, Any]:
        """Return the model, the grid and the settings in a form that JSON can hold."""
        return {"model": self.model.describe(), "grid": self.grid.describe(), "simulation": dict(self._settings)}

    def _setup(self) -> "Setup":
        from parsat.fitting.setup import Setup

        settings = dict[str, Any](self._settings, walls=self._walls, measures=self._named)
        return Setup(Simulation, self.model, self.grid, self._initial, settings)

    def _recipe(self) -> "Recipe":
        from parsat.accuracy.trials import Recipe

        def restart(grid: Grid, order: int, initial: Any) -> Simulation:
            settings = dict[str, Any](self._settings, walls=self._walls, order=order, measures=self._named)
            return Simulation(self.model, grid, initial, **settings)

        return Recipe(self, self._initial, self._tolerance, restart)

    def _subject(self) -> "Subject":
        from parsat.analysis.branch import Subject

        grid, settings = self.grid, dict[str, Any](self._settings, walls=self._walls, time=0)

        def problem_of(model: Model) -> Problem:
            return Problem(model, grid, settings["sampling"] == "average", self._walls, self.order, self._published)

        def restart(model: Model, block: np.ndarray) -> Simulation:
            initial = {name: self._gathered_by(name, block) for name in model.initial_data(0)}
            return Simulation(model, grid, initial, **settings)

        return Subject(self.model, grid, self.time, problem_of, self.describe(), self._gathered_by, restart)

    def _gathered_by(self, name: str | None, variables: np.ndarray) -> np.ndarray:
        if name is None:
            return self._gathered(variables[..., : len(self.model.species)])
        names = (*self.model.columns, *self.model.convolved)
        if not isinstance(name, str) or spelling(name) not in names:
            raise InputError(f"The model has no species or field {shown(name)}. {suggestion(name, names)}")
        return self._gathered(variables[..., [names.index(spelling(name))]])[0]

    def _gathered(self, block: np.ndarray) -> np.ndarray:
        whole = np.empty((block.shape[-1], *self.grid.shape))
        for box, part in self.grid.comm.allgather((self.grid.box, block)):
            whole[(slice(None), *box)] = np.moveaxis(part, -1, 0)
        return whole
