"""This checkout against an earlier commit, one after the other on one rank, in CPU seconds without compilation.

python drivers/benchmarks/release.py paper                   # the paper's adhesion run: 256^2, dt = 1/64, to t = 45
python drivers/benchmarks/release.py adhesion --cells 1024   # a Gaussian kernel, error control, to t = 45
python drivers/benchmarks/release.py sorting --cells 512     # a cone kernel and a full box, error control, to t = 10
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).absolute().parent
RUNS = {  # How to make each, and how to run it.
    "paper": (lambda problems, cells: problems.adhesion(cells), {"until": 45, "dt": 1 / 64}),
    "adhesion": (lambda problems, cells: problems.adhesion(cells, "gaussian"), {"until": 45}),
    "sorting": (lambda problems, cells: problems.sorting(cells), {"until": 10}),
}


def measure(name: str, cells: int) -> None:
    import problems

    make, settings = RUNS[name]
    problems.compile_all()
    make(problems, 128).run(1, quiet=True)
    simulation, steps = make(problems, cells), []
    seconds = problems.cpu_seconds(lambda: simulation.run(**settings, callback=steps.append, quiet=True))
    print(seconds, len(steps), simulation.energy())


def compare(name: str, cells: int, commit: str) -> None:
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit], cwd=HERE.parents[1], check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        times = []
        for label, folder in ((commit, earlier), ("this checkout", HERE.parents[1])):
            command = [sys.executable, __file__, name, "--cells", str(cells), "--alone"]
            output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)}, text=True)
            seconds, steps, energy = map(float, output.split()[-3:])
            print(f"{label}: {seconds:.1f} s, {steps:.0f} steps, final energy {energy:.7f}", flush=True)
            times.append(seconds)
    print(f"{name} on {cells}^2: {times[0] / times[1]:.2f} times faster")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", choices=RUNS)
    parser.add_argument("--cells", type=int, default=256)
    parser.add_argument("--commit", default="87399af")
    parser.add_argument("--alone", action="store_true", help="time whichever parsat Python finds")
    options = parser.parse_args()
    if options.alone:
        measure(options.run, options.cells)
    else:
        compare(options.run, options.cells, options.commit)
