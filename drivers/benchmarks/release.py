"""This checkout against an earlier commit, one after the other on one rank, in CPU seconds.

Without compilation:

    python drivers/benchmarks/release.py paper                   # the paper's adhesion run: 256^2, dt = 1/64, to t = 45
    python drivers/benchmarks/release.py adhesion --cells 1024   # a Gaussian kernel, error control, to t = 45
    python drivers/benchmarks/release.py sorting --cells 512     # a cone kernel, a full box, error control, to t = 10
    python drivers/benchmarks/release.py matrix                  # one residual with its matrix, for adhesion on 128^2

In new processes, from an empty cache of compiled code:

    python drivers/benchmarks/release.py species   # a first step for 15, 30 and 60 species, over the very first step
    python drivers/benchmarks/release.py start     # the very first run, and then a small one, from the command line
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).absolute().parent
RUNS = {  # How to make each, and how to run it.
    "paper": (lambda problems, cells: problems.adhesion(cells), {"until": 45, "dt": 1 / 64}),
    "adhesion": (lambda problems, cells: problems.adhesion(cells, "gaussian"), {"until": 45}),
    "sorting": (lambda problems, cells: problems.sorting(cells), {"until": 10}),
}
SMALL_CASE = """
[model]
species = ["rho", "eta"]
entropy = "0.05 * sigma**2"
interaction = [["r**2 / 2", "r**2 / 4"], ["r**2 / 4", "r**2 / 2"]]
saturation = "1 - sigma"
[grid]
x = [-2, 2]
y = [-2, 2]
cells = 32
[initial]
rho = "0.95 * ((x + 0.5)**2 + y**2 <= 0.25)"
eta = "0.95 * ((x - 0.4)**2 + y**2 <= 0.16)"
[run]
until = 1
"""
FIRST_STEP = "import parsat; parsat.read_case('case.toml').simulation().step(0.01)"
RING = """
import sys, parsat
names = [f"u{k}" for k in range(int(sys.argv[1]))]
source = {u: f"{names[k - 1]} * {u} - {u} * {names[(k + 1) % len(names)]}" for k, u in enumerate(names)}
initial = {u: f"1 + 0.1 * cos({k + 1} * x)" for k, u in enumerate(names)}
model = parsat.Model(names, diffusion=1, source=source)
parsat.Simulation(model, parsat.Grid(x=(0, 1), cells=32), initial).step(0.01)
"""
Python = Callable[..., tuple[float, str]]  # Runs with some arguments, and returns the seconds and the output.


def measure(name: str, cells: int) -> None:
    import problems

    make, settings = RUNS[name]
    problems.compile_all()
    make(problems, 128).run(1, quiet=True)
    simulation, steps = make(problems, cells), []
    seconds = problems.cpu_seconds(lambda: simulation.run(**settings, callback=steps.append, quiet=True))
    print(seconds, len(steps), simulation.energy())


def measure_matrix(cells: int) -> None:
    """Print the best times of a residual with its matrix, on the whole grid: with the convolution given, and not."""
    import problems

    simulation = problems.adhesion(cells, "gaussian")
    simulation.run(1, dt=1 / 16, quiet=True)
    u = simulation.evolution.density().reshape(-1, 2)
    if Path(problems.parsat.__file__).with_name("scheme").is_dir():
        from parsat.scheme.system import System
        from parsat.solve.jacobian import Linearisation, fill, new_level, row_weights

        system, out = System(simulation.evolution.problem, simulation.grid.whole), u.copy()
        level, stage = new_level(system), system.stage(1.0, 1 / 64, system.load(u), [1.0, 1.0])
        state = system.complete(stage, system.load(u))

        def work(convolve: bool) -> None:
            system.patch.spread(u, state[:2])
            weights = row_weights(system, stage, system.complete(stage, state, convolve))
            system.patch.owned(system.residual(stage, state), out, weights)
            fill(level, system, Linearisation(stage, state, weights))

    else:  # As 348b95b has it.
        from parsat.solve.linearisation import Point, fill, new_level, row_weights
        from parsat.solve.residual import residual
        from parsat.system.method import System

        system, out = System(simulation.evolution.window.equation, simulation.grid.whole), u.copy()
        level, stage, kept = new_level(system), system.stage(1.0, 1 / 64, u, 0 * u[0] + 1), system.keep(u)

        def work(convolve: bool) -> None:
            now = system.evaluate(stage, u, None if convolve else kept)
            residual(system, now, out)
            fill(level, system, Point(now, row_weights(system, now)))

    for convolve in (False, True):
        print(min(problems.cpu_seconds(lambda: work(convolve)) for _ in range(200)))  # noqa: B023
    level.destroy()
    system.destroy()


@contextmanager
def python_of(commit: str | None, cold: bool) -> Iterator[Python]:
    """Yield a Python that finds a commit's parsat, or this checkout's. If `cold`, its cache starts empty."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source") if commit else HERE.parents[1]
        if commit:
            source.mkdir()
            archive = subprocess.run(["git", "archive", commit], cwd=HERE.parents[1], check=True, capture_output=True)
            subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
        variables = os.environ | {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}
        variables |= {"PARSAT_CACHE": str(Path(folder, "cache"))} if cold else {}
        Path(folder, "case.toml").write_text(SMALL_CASE)

        def python(*arguments: object) -> tuple[float, str]:
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            command = [sys.executable, *map(str, arguments)]
            output = subprocess.check_output(command, env=variables, cwd=folder, text=True)
            return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, output

        python("-m", "compileall", "-q", source / "parsat")  # As an install does.
        yield python


def time_run(python: Python, name: str, cells: int) -> dict[str, float]:
    seconds, steps, energy = map(float, python(HERE / "release.py", name, "--cells", cells, "--alone")[1].split()[-3:])
    print(f"  {steps:.0f} steps, final energy {energy:.7f}")
    return {f"{name} on {cells}^2": seconds}


def time_matrix(python: Python, cells: int) -> dict[str, float]:
    given, whole = map(float, python(HERE / "release.py", "matrix", "--cells", cells, "--alone")[1].split()[-2:])
    return {f"a residual with its matrix on {cells}^2": given, "the same with its convolution": whole}


def time_species(python: Python, counts: Sequence[int]) -> dict[str, float]:
    """The species react in a ring. Each count is a new model, in the cache that the very first step has begun."""
    first = python("-c", FIRST_STEP)[0]
    times = {f"the first step of {count} species": python("-c", RING, count)[0] for count in counts}
    for name, seconds in times.items():
        print(f"  {name} takes {seconds / first:.2f} times the very first step")
    return {"the very first step": first} | times


def time_start(python: Python) -> dict[str, float]:
    first, *later = (python("-m", "parsat", "run", "case.toml", "--output", f"run{k}")[0] for k in range(4))
    return {"the very first run": first, "a small run from the command line": min(later)}


def compare(options: argparse.Namespace) -> None:
    timers: dict[str, Callable[[Python], dict[str, float]]] = {
        "matrix": lambda python: time_matrix(python, options.cells or 128),
        "species": lambda python: time_species(python, options.species),
        "start": time_start,
    }
    timer = timers.get(options.run, lambda python: time_run(python, options.run, options.cells or 256))
    commit, found = options.commit or ("87399af" if options.run in RUNS else "348b95b"), []
    for each in [commit] * (not options.only_this) + [None]:
        print(f"{each or 'this checkout'}:", flush=True)
        with python_of(each, cold=options.run in ("species", "start")) as python:
            found.append(timer(python))
        print(*(f"  {name}: {seconds:.3g} s" for name, seconds in found[-1].items()), sep="\n", flush=True)
    for name in () if options.only_this else found[0]:
        print(f"{name}: {found[0][name] / found[1][name]:.2f} times faster")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", choices=[*RUNS, "matrix", "species", "start"])
    parser.add_argument("--cells", type=int)
    parser.add_argument("--species", type=int, nargs="+", default=(15, 30, 60), help="their numbers")
    parser.add_argument("--commit", help="by default 87399af for the three runs, and 348b95b for the rest")
    parser.add_argument("--only-this", action="store_true", help="leave out the earlier commit")
    parser.add_argument("--alone", action="store_true", help="time whichever parsat Python finds")
    options = parser.parse_args()
    if options.alone and options.run == "matrix":
        measure_matrix(options.cells or 128)
    elif options.alone:
        measure(options.run, options.cells or 256)
    else:
        compare(options)
