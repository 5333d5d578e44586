"""parsat against py-pde and FiPy on the saturated adhesion run, side by side on one rank, in CPU seconds.

    python drivers/benchmarks/speed.py fixed        # 256^2 to t = 2, dt = 1/64, against py-pde: 30 seconds
    python drivers/benchmarks/speed.py controlled   # 256^2 to t = 45, error-controlled, against py-pde: 5 minutes
    python drivers/benchmarks/speed.py fipy         # 128^2 to t = 2, dt = 1/64, against FiPy: 2 minutes
    python drivers/benchmarks/speed.py accuracy     # error against time as a picture: 2 minutes
    python drivers/benchmarks/speed.py chemotaxis   # volume-filling chemotaxis on 256^2, against py-pde: 90 seconds
    python drivers/benchmarks/speed.py steps        # 128^2 to t = 45: steps, and the worst error in time on the way
    python drivers/benchmarks/speed.py line         # a small 1D run, set-up included, against SciPy's LSODA

Add `--kernel gaussian` for a kernel with no special structure. Compilation is left out on both sides. py-pde gets the
faster of two SciPy convolutions, which skips the rows of padding; `--plain-fft` gives it the usual rfft2.
"""

import argparse
import os
from functools import partial
from importlib.util import find_spec

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # Idle threads would count as CPU time.
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
import peers  # noqa: E402
import problems  # noqa: E402
import rivals  # noqa: E402
from problems import distance  # noqa: E402

from parsat.plot import Chart, curves  # noqa: E402

Result = tuple[np.ndarray, float]
TOLERANCES = (3e-3, 1e-3, 2e-4, 3e-5, 3e-6, 3e-7)


def ours(cells: int, until: float, kernel: str, **settings: float) -> Result:
    problems.compile_all(kernel)
    simulation = problems.adhesion(cells, kernel)
    seconds = problems.cpu_seconds(lambda: simulation.run(until, quiet=True, **settings))
    return simulation.gather(), seconds


def compare(peer: str, theirs: Result, name: str, mine: Result) -> None:
    print(
        f"{peer} {theirs[1]:.2f} s, parsat {name} {mine[1]:.2f} s: {theirs[1] / mine[1]:.1f} times faster, "
        f"{distance(mine[0], theirs[0]):.3%} apart in relative L1",
        flush=True,
    )


def errors_against_time(cells: int, until: float, kernel: str) -> Chart:
    """The error is that of the time stepping alone: all three have the same grid and flux.

    The reference is parsat at a tolerance of 1e-8. That py-pde converges to it too shows that it favours neither.
    """
    function = getattr(peers, kernel)
    reference, _ = ours(cells, until, kernel, tolerance=1e-8)
    runs = {
        "parsat, error control": [ours(cells, until, kernel, tolerance=value) for value in TOLERANCES],
        "parsat, fixed steps": [ours(cells, until, kernel, dt=2.0**-k) for k in (1, 3, 5, 7)],
        "py-pde": [peers.py_pde(cells, until, function, tolerance, pruned=True) for tolerance in (1e-3, 1e-4, 1e-5)],
    }
    if find_spec("fipy"):
        runs["FiPy"] = [peers.fipy(cells, until, function, dt) for dt in (1 / 8, 1 / 16)]
    lines = {
        name: ([seconds for _, seconds in results], [distance(state, reference) for state, _ in results])
        for name, results in runs.items()
    }
    for name, (seconds, errors) in lines.items():
        points = (f"{error:.1e} in {time:.2f} s" for time, error in zip(seconds, errors, strict=True))
        print(f"{cells}^2, {name}:", ", ".join(points), flush=True)
    title = f"{cells} × {cells} cells, to t = {until:g}"
    return Chart(lines, x="CPU seconds", y="relative L1 error", title=title, scale="loglog", markers=True)


def chemotaxis(cells: int, until: float) -> None:
    """Both start from the same ripples, which grow into clusters that merge."""
    print(f"volume-filling chemotaxis, {cells} x {cells} cells, to t = {until:g}", flush=True)
    x, y = np.meshgrid(*[(np.arange(cells) + 0.5) * 10 / cells] * 2)
    initial = 0.3 + 0.05 * (np.cos(1.1 * x + 0.4 * y) + np.sin(0.3 * x - 1.2 * y))
    problems.chemotaxis(initial).run(4, dt=2, quiet=True)
    problems.chemotaxis(initial).run(0.01, quiet=True)  # Compiles.
    theirs = peers.py_pde_chemotaxis(initial, until)
    for tolerance in (None, 1e-3, 3e-3):
        simulation = problems.chemotaxis(initial)
        seconds = problems.cpu_seconds(partial(simulation.run, until, tolerance=tolerance, quiet=True))
        compare("py-pde", theirs, f"at tolerance {tolerance or 'left out'}", (simulation.gather("rho"), seconds))


def steps(cells: int, until: float, kernel: str) -> None:
    def frames(**settings: float) -> tuple[list[np.ndarray], int]:
        simulation, states = problems.adhesion(cells, kernel), []
        for part in (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1):
            simulation.run(part * until, quiet=True, **settings)
            states.append(simulation.gather())
        return states, simulation.evolution.steps

    (states, count), (exact, _) = frames(), frames(tolerance=1e-8)
    print(f"{count} steps, and a worst error of {max(map(distance, states, exact)):.1e} at seven times")


def main() -> None:
    sizes = {"fixed": (256, 2), "controlled": (256, 45), "fipy": (128, 2), "accuracy": (256, 2)}
    sizes |= {"steps": (128, 45), "line": (200, 10), "chemotaxis": (256, 40)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=sizes)
    parser.add_argument("--kernel", choices=problems.KERNELS, default="quadratic")
    parser.add_argument("--cells", type=int)
    parser.add_argument("--until", type=float)
    parser.add_argument("--plain-fft", action="store_true")
    parser.add_argument("--picture", default="accuracy.png")
    options = parser.parse_args()
    cells, until = options.cells or sizes[options.measure][0], options.until or sizes[options.measure][1]
    if options.measure == "chemotaxis":
        return chemotaxis(cells, until)
    kernel, function = options.kernel, getattr(peers, options.kernel)
    if options.measure == "line":
        return rivals.line(cells, until)
    print(f"adhesion, {kernel} kernel, {cells} x {cells} cells, to t = {until:g}", flush=True)
    if options.measure == "steps":
        return steps(cells, until, kernel)
    if options.measure == "accuracy":
        curves(options.picture, *(errors_against_time(n, until, kernel) for n in (3 * cells // 8, cells)))
        return None
    if options.measure == "fipy":
        return compare(
            "FiPy", peers.fipy(cells, until, function), "at dt = 1/64", ours(cells, until, kernel, dt=1 / 64)
        )
    theirs = peers.py_pde(cells, until, function, pruned=not options.plain_fft)
    if options.measure == "fixed":
        return compare("py-pde", theirs, "at dt = 1/64", ours(cells, until, kernel, dt=1 / 64))
    return compare("py-pde", theirs, "at its default tolerance", ours(cells, until, kernel))


if __name__ == "__main__":
    main()
