"""The damped Runge-Kutta-Chebyshev method of second order (Verwer, Sommeijer and Hundsdorfer, 2004).

It is explicit, and with s stages it is stable for steps s^2 times as long as Euler's. Where fronts border on vacuum,
BDF gains nothing from its high orders and Newton's method is slow, so this is far quicker until the steps grow long.
It serves gradient flows alone: where a source or a drift keeps the fronts moving, its errors would add up.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from parsat.compiler.graph import ONE, ZERO, Node, Slopes, numbers, rows, substituted, summed, where
from parsat.compiler.kernel import Kernel
from parsat.mesh.exchange import combined
from parsat.scheme.cell import CUT_OFF
from parsat.scheme.kernels import largest
from parsat.scheme.problem import Problem
from parsat.scheme.site import Site
from parsat.scheme.state import State, measure
from parsat.scheme.system import Stage, System
from parsat.solve import options
from parsat.solve.projection import project
from parsat.stepping.history import History
from parsat.stepping.window import can_shrink

Array = np.ndarray
MOST_STAGES = 250  # An implicit step costs about as much.
_DAMPING = 10.0  # Strong, which widens the stable region enough for upwinded transport.
# A step of more stages than the first is long enough for ripples at the fronts to die away, and most of its error is
# in those. The part that lasts falls with the stages, down to the second.
_SMOOTH, _LASTING = 3, 0.2
_MARGIN = 1.1  # For the growth of the spectral radius within a step.


class Trial(NamedTuple):
    """The lists are by species, in L1."""

    state: State
    stage: Stage
    errors: list[float]
    projected: list[float]  # How far the result had to be moved to keep the bounds.
    change: list[float]
    has_totals: bool


def suits(problem: Problem) -> bool:
    """Return whether the model can have fronts, and has only such terms as the stages know."""
    form = problem.form
    return can_shrink(problem) and not (problem.timed or form.gradient or form.walls or options.steered())


def trial(system: System, history: History, time: float, budget: Array) -> Trial | None:
    """Return the step to `time` of a system that it `suits`, unless it needs too many stages. Collective."""
    old, patch, species = history.state, system.patch, system.problem.species
    dt, stage = time - old.time, system.stage(time, 0.0, old.u, old.scale)
    with system.clock("explicit stages"):
        first_rate, radius = system.run(_rate_and_radius, stage, old.u)
        needed = _MARGIN * dt * combined(system.comm, radius, 0)[0]
        if not needed < _method(MOST_STAGES)[0]:
            return None
        count = next(
            s for s in range(max(2, int(math.sqrt(needed / 0.66))), MOST_STAGES + 1) if _method(s)[0] >= needed
        )
        # The convolution is smooth in time, so it follows its trend, and is taken only once.
        before = history.past[min(1, len(history.past) - 1)]
        weights = _method(count)[1] * [1, 1, dt, dt, dt / (old.time - before.time or 1.0)]
        given = {"start": old.u, "before": before.u, "first_rate": first_rate}
        last, older = old.u[:species].copy(), old.u[:species].copy()
        for row in weights:  # Each stage takes the place of the one before last.
            system.run(_stage, stage, last, more=given | {"older": older, "weights": row, "out": older})
            patch.exchange(older)
            older, last = last, older
        system.clock.counts["explicit stages"] += count
    with system.clock("bounds and mass"):
        u, has_totals = project(system, stage, last, 0.0, last, budget, iterate=False)
    new = measure(system, stage, system.complete(stage, u))
    with system.clock("error control"):
        sums = system.run(_errors, stage, u, more=given | {"unprojected": last, "dt": np.array([dt])})[1]
        sums = combined(system.comm, sums, len(sums))
    lasting = max(min(_SMOOTH / count, 1), _LASTING)
    return Trial(
        new, stage, [lasting * each for each in sums[:species]], sums[species:-species], sums[-species:], has_totals
    )


@cache
def _method(stages: int) -> tuple[float, Array]:
    """Return the length of the stable interval, and for each stage the weights that `_stage` takes."""
    shift = 1 + _DAMPING / stages**2
    value, slope, bend = np.zeros((3, stages + 1))  # Of Chebyshev's polynomials, at `shift`.
    value[:2], slope[1] = (1, shift), 1
    for j in range(2, stages + 1):
        value[j] = 2 * shift * value[j - 1] - value[j - 2]
        slope[j] = 2 * value[j - 1] + 2 * shift * slope[j - 1] - slope[j - 2]
        bend[j] = 4 * slope[j - 1] + 2 * shift * bend[j - 1] - bend[j - 2]
    stretch, b = slope[-1] / bend[-1], np.empty(stages + 1)
    b[2:] = bend[2:] / slope[2:] ** 2
    b[:2] = b[2]
    times, weights = stretch * b * slope, [[0.0, 0.0, b[1] * stretch, 0.0, 0.0]]
    for j in range(2, stages + 1):
        last, older, of_rate = 2 * b[j] * shift / b[j - 1], -b[j] / b[j - 2], 2 * b[j] * stretch / b[j - 1]
        weights.append([last, older, of_rate, -of_rate * (1 - b[j - 1] * value[j - 1]), times[j - 1]])
    return (1 + shift) / stretch, np.array(weights)


def _fluxes(site: Site) -> list[list[Node]]:
    return [site.through(each, each.fluxes) for each in site.crossings]


def _rates(site: Site) -> list[Node]:
    return [-each for each in site.divergence(_fluxes(site), site.form.species)]


def _rate_and_radius(site: Site) -> Kernel:
    """Gershgorin's theorem by columns bounds the spectral radius. Vacuum has no say, since nothing moves there."""
    slopes = Slopes({rho: {(q, 0): ONE} for q, rho in enumerate(site.point.density)}, matrix=True)

    def column(fluxes: list[Node], q: int, side: int) -> Node:
        return summed(abs(slopes(flux).get((q, side), ZERO)) for flux in fluxes)

    radii = []
    for q, (rho, size) in enumerate(zip(site.point.density, site.shared.scale, strict=True)):
        faces = zip(site.crossings, _fluxes(site), strict=True)
        radius = summed(site.around(face, column(own, q, 0), column(own, q, 1)) for face, own in faces)
        radii.append(where(rho > CUT_OFF * size, 2 * site.per_volume * radius, 0))
    return Kernel(_rates(site), [], [site.inside(largest(radii))])


def _stage(site: Site) -> Kernel:
    of_last, of_older, of_rate, of_first_rate, ahead = numbers("weights", 5)
    start, older, before, first = (rows(name, len(site.u)) for name in ("start", "older", "before", "first_rate"))
    found = []
    for p, (at, rate) in enumerate(zip(start, _rates(site), strict=False)):  # Each part is exactly 0 at rest.
        change = of_last * (site.u[p] - at) + of_older * (older[p] - at) + of_rate * rate + of_first_rate * first[p]
        found.append(where(site.per_volume > 0, at + change, 0))
    trend = {row: now + ahead * (now - then) for row, now, then in zip(site.u, start, before, strict=True)}
    return Kernel(substituted(found, {row: trend[row] for row in site.u[len(found) :]}))


def _errors(site: Site) -> Kernel:
    (dt,), new = numbers("dt", 1), site.point.density
    start, first, unprojected = (rows(name, len(new)) for name in ("start", "first_rate", "unprojected"))
    gaps = [0.8 * (a - b) + 0.4 * dt * (f + g) for a, b, f, g in zip(start, new, first, _rates(site), strict=True)]
    gaps += [*map(Node.__sub__, new, unprojected), *map(Node.__sub__, new, start)]
    return Kernel([], [site.inside(site.volume * abs(gap)) for gap in gaps])
