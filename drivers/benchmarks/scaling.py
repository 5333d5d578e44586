"""How parsat's cost depends on the grid and the ranks. Each measure is a ratio taken in one run.

    python drivers/benchmarks/scaling.py late      # a late adhesion step against one convolution by FFTW
    python drivers/benchmarks/scaling.py size      # cost per cell and step with dt = dx, 1024^2 against 256^2
    python drivers/benchmarks/scaling.py launch    # from launch to the first step, with a cold and a warm cache
    mpiexec -n 2 python drivers/benchmarks/scaling.py ranks    # 1 rank against 2, at 1024^2 or --cells

Add `--kernel gaussian` for a kernel with no special structure. Use a machine that has nothing else to do.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import problems

FIRST_STEP = """
import sys, parsat
model = parsat.Model(["a", "b"], "eps * sigma**2", interaction=[["r**2", 0], [0, "r**2"]], saturation="1 - sigma",
                     parameters={"eps": float(sys.argv[1])})
parsat.Simulation(model, parsat.Grid(x=(-2, 2), y=(-2, 2), cells=32), "0.4 * (r < 1)").step(0.01)
"""


def late(kernel: str, cells: int = 256) -> None:
    simulation = problems.adhesion(cells, kernel)
    simulation.run(30, tolerance=1e-3, quiet=True)
    simulation.run(30.25, dt=1 / 64, quiet=True)
    convolve, steps, convolutions = full_convolution(cells), 0.0, 0.0
    for _ in range(64):
        steps += problems.cpu_seconds(lambda: simulation.step(1 / 64))
        convolve()  # Brings its arrays back into the cache.
        convolutions += problems.cpu_seconds(convolve)
    print(
        f"a step {steps / 64 * 1e3:.1f} ms, a convolution {convolutions / 64 * 1e3:.1f} ms: "
        f"{steps / convolutions:.2f} times"
    )


def full_convolution(cells: int) -> Callable[[], None]:
    """Return a zero-padded convolution of two species over the whole grid, by FFTW's measured 2D plans."""
    import numpy as np
    from mpi4py_fft import fftw

    forward = fftw.rfftn(fftw.aligned((2 * cells, 2 * cells), dtype="d"), axes=(0, 1))
    backward = fftw.irfftn(forward.output_array, axes=(0, 1))
    forward.input_array[:] = 0
    random = np.random.default_rng(0)
    density, spectrum = random.random((2, cells, cells)), random.random(forward.output_array.shape) + 0j

    def convolve() -> None:
        for species in density:
            forward.input_array[:cells, :cells] = species
            np.multiply(forward(), spectrum, out=backward.input_array)
            backward()[:cells, :cells].copy()

    return convolve


def size(kernel: str, cells: int = 1024) -> None:
    """Both grids are timed over the same number of steps from the same time, once the first jumps have smoothed."""
    makers = {"adhesion": lambda n: problems.adhesion(n, kernel), "saturation": problems.saturation}
    for name, make in list(makers.items())[: 2 if kernel == "quadratic" else 1]:
        costs = []
        for n in (256, cells):
            simulation = make(n)
            simulation.run(0.25, dt=4 / n, quiet=True)
            seconds = problems.cpu_seconds(lambda: simulation.run(0.25 + 64 / n, dt=4 / n, quiet=True))  # noqa: B023
            costs.append(seconds / 16 / n**2 * 1e9)
        print(
            f"{name}: {costs[0]:.0f} ns per cell and step at 256^2, {costs[1]:.0f} at {cells}^2: "
            f"{costs[1] / costs[0]:.2f} times",
            flush=True,
        )


def ranks(kernel: str, cells: int = 1024) -> None:
    """Take the whole error-controlled run, piece by piece in turn on one rank, on two, and on each of the two alone.

    The last shows what the machine allows: cores that share a cache or a memory bus slow each other down.
    """
    from parsat.runtime.parallel import MPI, say

    world = MPI.COMM_WORLD
    if world.size != 2:
        sys.exit("Start this measure with mpiexec -n 2.")
    runs = [problems.adhesion(cells, kernel, comm=comm) for comm in (MPI.COMM_SELF, world, MPI.COMM_SELF)]
    seconds = [0.0] * len(runs)
    for until in (0.1, 1, 3, 6, 10, 15, 25, 45):
        for index, simulation in enumerate(runs):
            world.barrier()
            start = time.perf_counter()
            if index or world.rank == 0:
                simulation.run(until, quiet=True)
            taken, done = time.perf_counter() - start, world.Ibarrier()
            while not done.Test():  # A rank that waited in MPI would keep its core busy.
                time.sleep(1e-3)
            seconds[index] += world.allreduce(taken, max)
    one, two, apart = seconds
    say(
        world,
        f"{cells}^2: {one:.2f} s on 1 rank, {two:.2f} s on 2: {one / two:.2f} times. "
        f"Two separate runs at once gain {2 * one / apart:.2f} times, so the share is {apart / two / 2:.2f}.",
    )


def compiled_in(cache: str) -> set[Path]:
    """Return the files of machine code, from Numba and from the generated kernels."""
    return {path for path in Path(cache).rglob("*") if path.suffix in (".nbc", ".o")}


def launch(kernel: str) -> None:
    with tempfile.TemporaryDirectory() as cache:
        for name, eps in (("cold cache", "0.1"), ("warm cache", "0.1"), ("warm cache, new parameter value", "0.2")):
            before, start = compiled_in(cache), time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", FIRST_STEP, eps],
                env=os.environ | {"PARSAT_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""},
                check=True,
            )
            seconds = time.perf_counter() - start
            print(f"{name}: {seconds:.1f} s, {len(compiled_in(cache) - before)} functions compiled")


if __name__ == "__main__":
    measures = {measure.__name__: measure for measure in (late, size, ranks, launch)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--kernel", choices=problems.KERNELS, default="quadratic")
    parser.add_argument("--cells", type=int)
    options = parser.parse_args()
    if options.measure != "launch":  # That starts jobs, so it must not start MPI itself.
        problems.compile_all(options.kernel)
    measures[options.measure](options.kernel, *[options.cells] * (options.cells is not None))
