"""parsat's processor time over that of the scripts in experts/, on one rank, without compilation.

    python drivers/benchmarks/rivals.py adhesion [--cells 128 256 512 1024]   # to t = 45, against Chebyshev steps
    python drivers/benchmarks/rivals.py chemotaxis [--cells 256]              # to t = 40, against Chebyshev steps
    python drivers/benchmarks/rivals.py smooth [--cells 96 128]               # to 1e-3, against Fourier modes
    python drivers/benchmarks/rivals.py step                                  # one step on 200 cells, against bare SNES
    python drivers/benchmarks/rivals.py line                                  # set-up included, against SciPy's LSODA
    python drivers/benchmarks/rivals.py all

The two sides take turns, and the best of a few counts where they are short. Errors are in relative L1. Their references
take longer than the runs, so `--keep FOLDER` stores them for the next time. Empty it when a flux changes.
"""

import argparse
import itertools
import math
import os
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # Idle threads would count as CPU time.
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
import peers  # noqa: E402
import problems  # noqa: E402
from experts import adhesion, chemotaxis, smooth, step_floor  # noqa: E402
from problems import distance  # noqa: E402

from parsat import Grid, Model, Simulation  # noqa: E402

Array = np.ndarray
Entrant = Callable[[], Callable[[], Any]]  # It sets up, and returns what is to be timed.
ROUNDS, ENOUGH = 10, 4.0  # Rounds are repeated until there are this many, or they have taken these seconds.
SMOOTH_ERROR = 1e-3
LINE, LINE_START = {"entropy": "rho^2/2", "source": "rho*(1-rho)"}, "0.8*(x < 3)"


class Result(NamedTuple):
    seconds: float
    found: Any


def race(*entrants: Entrant) -> list[Result]:
    """Return each one's best time. A short first round is never the only one, since it may have compiled."""
    best, spent = [Result(math.inf, None)] * len(entrants), 0.0
    for number in range(ROUNDS):
        for k, entrant in enumerate(entrants):
            work, start = entrant(), time.process_time()
            found = work()
            seconds = time.process_time() - start
            best[k], spent = Result(min(seconds, best[k].seconds), found), spent + seconds
        if spent > (ENOUGH if number else 10 * ENOUGH):
            break
    return best


def report(row: str, ours: Result, theirs: Result, errors: Sequence[float], kind: str, more: str = "") -> None:
    print(
        f"{row}: {ours.seconds / theirs.seconds:.2f} times the rival's time ({ours.seconds:.3g} s over "
        f"{theirs.seconds:.3g} s). {kind}: parsat {errors[0]:.1e}, rival {errors[1]:.1e}.{more}",
        flush=True,
    )


def kept(folder: Path | None, name: str, make: Callable[[], Any]) -> Array:
    if folder is None:
        return np.array(make())
    if not (path := folder / f"{name}.npy").exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path, make())
    return np.load(path)


def frames(simulation: Simulation, times: Sequence[float], **settings: Any) -> list[Array]:
    found = []
    for until in times:
        simulation.run(until, quiet=True, **settings)
        found.append(simulation.gather())
    return found


def on_adhesion(sizes: Sequence[int], keep: Path | None) -> None:
    """Both have the same grid and flux, so the rival at a tight tolerance is the reference of both."""
    times = (1, 5, 15, 45)
    problems.compile_all("gaussian")
    adhesion.solve(adhesion.disks(32), [0.01])
    for cells in sizes or (128, 256, 512, 1024):
        theirs = partial(adhesion.solve, adhesion.disks(cells), times)
        results = race(
            lambda cells=cells: partial(frames, problems.adhesion(cells, "gaussian"), times), lambda run=theirs: run
        )
        exact = kept(keep, f"adhesion-{cells}", partial(theirs, tolerance=1e-6))
        errors = [max(map(distance, each.found, exact)) for each in results]
        report(f"adhesion, {cells}^2", *results, errors, "Worst error in time")


def on_chemotaxis(sizes: Sequence[int], keep: Path | None) -> None:
    """The fluxes differ, so each has itself at a tight tolerance as its reference."""
    for cells in sizes or (256,):
        start = chemotaxis.ripples(cells)
        theirs = partial(chemotaxis.solve, start, [40])

        def ours(start: Array = start, **settings: float) -> Callable[[], list[Array]]:
            return partial(frames, problems.chemotaxis(start), [40], **settings)

        frames(problems.chemotaxis(start), [2])
        chemotaxis.solve(start, [0.01])
        results = race(ours, lambda run=theirs: run)
        exact = (
            kept(keep, f"chemotaxis-{cells}-parsat", ours(tolerance=1e-7))[0, 0],
            kept(keep, f"chemotaxis-{cells}-rival", partial(theirs, tolerance=1e-7))[0],
        )
        errors = [distance(each.found[0], own) for each, own in zip(results, exact, strict=True)]
        apart = f" The two fluxes' solutions are {distance(*exact):.1e} apart."
        report(f"chemotaxis, {cells}^2", *results, errors, "Error in time", apart)


def on_smooth(sizes: Sequence[int], keep: Path | None) -> None:
    """Try both orders and some tolerances, on finer grids until two have met the error. The quickest then counts."""

    def exact(cells: int) -> Array:
        finer = 3 if cells < 128 else 1  # An odd number of parts has the same centres among its own.
        centres = (slice(finer // 2, None, finer),) * 2
        return kept(keep, f"smooth-{cells}", lambda: smooth.solve(finer * cells, 120)[centres])

    def ours(cells: int, order: int, tolerance: float | None) -> Callable[[], list[Array]]:
        grid = Grid(x=(0, 2 * math.pi), y=(0, 2 * math.pi), cells=cells, periodic="xy")
        simulation = Simulation(Model(**smooth.MODEL), grid, smooth.INITIAL, order=order)
        return partial(frames, simulation, [smooth.UNTIL], tolerance=tolerance)

    met = []
    for cells in sizes or (160, 192, 224, 256, 280, 320):
        reference = exact(cells)
        for order, tolerance in itertools.product((1, 2), (3e-2, 1e-2, 3e-3, 1e-3, None)):
            error = distance(ours(cells, order, tolerance)()[0], reference)
            print(f"  {cells}^2, order {order}, tolerance {tolerance or 'left out'}: {error:.1e}", flush=True)
            met += [(cells, order, tolerance)] * (error < SMOOTH_ERROR)
        if len({cells for cells, _, _ in met}) == 2:
            break
    if not met:
        return print(f"smooth aggregation: no setting on these grids has an error below {SMOOTH_ERROR:g}.")
    cells, order, tolerance = best = min(met, key=lambda settings: problems.cpu_seconds(ours(*settings)))
    mine, theirs = race(partial(ours, *best), lambda: partial(smooth.solve, 64, 30))
    errors = distance(mine.found[0], exact(cells)), distance(theirs.found, exact(64))
    settings = f" parsat has {cells}^2, order {order} and the tolerance {tolerance or 'left out'}."
    return report("smooth aggregation", mine, theirs, errors, "Whole error", settings)


def on_step() -> None:
    """The rival takes fixed steps of second order, to a residual of 2e-4. parsat solves such steps to 1e-9, and its
    own to the tolerance. Only the rival's set-up is counted, which is next to nothing."""
    steps, until, cells = 200, 10, step_floor.CELLS
    exact = peers.lsoda(cells, until, 1e-10)

    def ours(time_order: int, dt: float | None) -> Callable[[], tuple[Array, int]]:
        simulation = Simulation(Model(**LINE), Grid(x=(0, 20), cells=cells), LINE_START, time_order=time_order)
        return lambda: (frames(simulation, [until], dt=dt)[0], simulation.evolution.steps)

    for kind, time_order, dt in (("error-controlled", 5, None), ("fixed", 2, until / steps)):
        mine, theirs = race(partial(ours, time_order, dt), lambda: partial(step_floor.solve, steps, until))
        (state, count), errors = mine.found, [distance(each, exact) for each in (mine.found[0], theirs.found)]
        each = Result(mine.seconds / count, state), Result(theirs.seconds / steps, theirs.found)
        report(f"one {kind} step on {cells} cells", *each, errors, "Error in time")


def line(cells: int = 200, until: float = 10) -> None:
    def ours() -> Array:
        return frames(Simulation(Model(**LINE), Grid(x=(0, 20), cells=cells), LINE_START), [until])[0]

    results = race(lambda: ours, lambda: partial(peers.lsoda, cells, until, 1e-4))
    exact = peers.lsoda(cells, until, 1e-10)
    errors = [distance(each.found, exact) for each in results]
    report(f"a line of {cells} cells, with its set-up", *results, errors, "Error in time")


def main() -> None:
    measures: dict[str, Callable[[Sequence[int], Path | None], None]] = {
        "adhesion": on_adhesion,
        "chemotaxis": on_chemotaxis,
        "smooth": on_smooth,
        "step": lambda *_: on_step(),
        "line": lambda *_: line(),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=[*measures, "all"])
    parser.add_argument("--cells", type=int, nargs="+", default=(), help="along each side of the 2D grids")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="store the references there, and use them again")
    options = parser.parse_args()
    for name, measure in measures.items():
        if options.measure in (name, "all"):
            measure(options.cells, options.keep)


if __name__ == "__main__":
    main()
