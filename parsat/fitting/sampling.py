"""A run from the initial data that stops at given times, for the solution or its slopes there. All is collective."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from parsat.errors import InputError, SolverError
from parsat.fitting.points import Points, check_places
from parsat.fitting.setup import Setup
from parsat.fitting.tangent import Tangent
from parsat.formula.names import shown
from parsat.runtime.parallel import say
from parsat.stepping.control import DEFAULT_TOLERANCE
from parsat.timeloop.schedule import step_times
from parsat.timeloop.settings import Settings

Array = np.ndarray
Reading = TypeVar("Reading")
_TOLERANCE = DEFAULT_TOLERANCE / 2  # A slope's error is several times that of its state, and should stay below 1e-3.
_OF_SOLVES = 0.15  # The part of the tolerance that each solve for a slope may use.
# Error control sees only the state, which may be at rest while its slopes move. If they then stray from their trend by
# this many times the tolerance, the run is repeated with at least so many steps to each time.
_ALARM, _FEWEST = 10, 200


class Steps(NamedTuple):
    """How a run steps. It takes the `fewest` steps or more to each time, and fails after the `most`."""

    dt: float | None = None
    tolerance: float | None = None
    most: float = math.inf
    fewest: int = 1


class Course:
    """A simulation, with the slopes by some parameters if there are any."""

    def __init__(self, simulation: Any, tangent: Tangent | None, steps: Steps, until: float) -> None:
        self.simulation, self.tangent, self._steps, self._until = simulation, tangent, steps, until
        self._start = simulation.time

    def go_to(self, time: float) -> None:
        evolution, steps = self.simulation.evolution, self._steps
        if time - evolution.time <= 4 * math.ulp(time):
            return
        for end in step_times(evolution.time, evolution.time, time, steps.dt) if steps.dt else ():
            evolution.step_to(end)
        while evolution.time < time:
            if evolution.steps > steps.most:
                raise SolverError(f"The run has taken {evolution.steps} steps, and is only at t = {evolution.time:g}.")
            parts = math.ceil(steps.fewest * (time - evolution.time) / (time - self._start))
            end = evolution.time + (time - evolution.time) / parts if parts > 1 else time
            evolution.advance(end, steps.tolerance, until=self._until)


@contextmanager
def _course(setup: Setup, sizes: Mapping[str, float], steps: Steps, until: float) -> Iterator[Course]:
    with setup.simulation() as simulation, ExitStack() as stack:
        tangent = None
        if sizes:
            allowed = _OF_SOLVES * (steps.tolerance or DEFAULT_TOLERANCE)
            tangent = Tangent(setup, simulation.evolution, sizes, allowed, controlled=not steps.dt)
            stack.callback(tangent.destroy)
        yield Course(simulation, tangent, steps, until)


def readings(
    setup: Setup, sizes: Mapping[str, float], steps: Steps, times: list[float], read: Callable[[Course, float], Reading]
) -> list[Reading]:
    """Return what `read` gives at each of the rising times. Slopes are by the parameters with these typical `sizes`."""

    def long(time: float) -> float:
        """Return the least step from a time that the repeat would halve."""
        return 2 * (times[min(bisect_right(times, time), len(times) - 1)] - setup.start) / _FEWEST

    for fewest in (1, _FEWEST):
        most = steps.most + (fewest - 1) * len(times)
        with _course(setup, sizes, steps._replace(fewest=fewest, most=most), times[-1]) as run:
            found = []
            for time in times:
                run.go_to(time)
                found.append(read(run, time))
        if steps.dt or not run.tangent or run.tangent.unseen(long) <= _ALARM * (steps.tolerance or DEFAULT_TOLERANCE):
            break
    return found


def sample(setup: Setup, times: Any, at: Any, parameters: Sequence[str], dt: Any, tolerance: Any) -> Array:
    """Return the species as (time, species, point), or with `parameters` their slopes, with one more axis in front."""
    moments, places = _times(times, setup.start), _places(at, setup)
    plan = Settings(setup.start, moments.max(), dt=dt, tolerance=tolerance)
    sizes = {name: abs(setup.model.parameters[name]) or 1.0 for name in parameters}
    for text in setup.caveats(parameters) if parameters else ():
        say(setup.grid.comm, f"parsat: warning: {text}")
    (distinct, order), species = np.unique(moments, return_inverse=True), len(setup.model.species)
    points = Points(setup.grid, setup.inside(), places)

    def read(run: Course, _time: float) -> list[Array]:
        blocks = run.tangent.slopes() if run.tangent else [run.simulation.evolution.density()]
        return [points(block[..., :species]) for block in blocks]

    found = readings(setup, sizes, Steps(plan.dt, plan.tolerance or _TOLERANCE), distinct.tolist(), read)
    result = np.array(found)[order].swapaxes(0, 1)
    return result if parameters else result[0]


def _numbers(given: Any, what: str, example: str) -> Array:
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([])
    if not (values.size and np.isfinite(values).all()):
        raise InputError(f"{what} = {shown(given)} must be one or more finite numbers, such as {example}.")
    return values


def _times(given: Any, start: float) -> Array:
    times = _numbers(given, "times", "[1, 2]")
    if times.ndim > 1:
        raise InputError(f"times has the shape {times.shape}. Give a flat list, such as [1, 2].")
    if times.min() < start:
        raise InputError(f"t = {times.min():g} lies before the initial data, at t = {start:g}. Give later times.")
    return times


def _places(given: Any, setup: Setup) -> Array:
    names = [axis.name for axis in setup.grid.axes]
    example = "[0.1, 0.2]" if len(names) == 1 else f"[({', '.join(names)}), ...]"
    places = _numbers(given, "at", example)
    if places.ndim == 1:
        places = places[:, None] if len(names) == 1 else places[None]
    if places.shape[1:] != (len(names),):
        raise InputError(f"at has the shape {np.shape(given)}. Give a row for each point, as in {example}.")
    check_places(setup.grid, places)
    return places
