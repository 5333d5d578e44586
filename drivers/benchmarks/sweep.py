"""Time `parsat sweep` against a Python loop that stores the same runs.

    python drivers/benchmarks/sweep.py [--side 10] [--jobs 2]

Each is a fresh process with its code compiled, and solves a 1D adhesion model for 10 x 10 pairs of parameters.
Only the sweep also writes a table and draws a sheet.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import parsat

CASE = """
[model]
entropy = "D * rho * (log(rho) - 1)"
interaction = "-a * gaussian(0.3)"
saturation = "1 - sigma"
parameters = { D = 0.1, a = 1 }

[grid]
x = [0, 8]
cells = 128
periodic = "x"

[initial]
rho = "0.4 + 0.05 * noise(1)"

[run]
until = 20
every = 5
"""
LOOP = """
import sys, parsat
for D in sys.argv[1].split(","):
    for a in sys.argv[2].split(","):
        parsat.read_case("case.toml", D=float(D), a=float(a)).run(output=f"{sys.argv[3]}/D={D},a={a}")
"""


def seconds(folder: str, *arguments: str) -> tuple[float, float]:
    """Return the wall time of a command, and the processor time of all its processes."""
    before = os.times()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    after = os.times()
    return after.elapsed - before.elapsed, sum(after[2:4]) - sum(before[2:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=10, help="the number of values of each parameter")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    diffusions, pulls = (",".join(f"{v:.4g}" for v in np.linspace(k, 4 * k, options.side)) for k in (0.05, 0.25))
    with tempfile.TemporaryDirectory(dir=".") as folder:
        Path(folder, "case.toml").write_text(CASE)
        seconds(folder, "-c", LOOP, "0.05", "1", "compiling")
        loop = seconds(folder, "-c", LOOP, diffusions, pulls, "loop")
        flags = [f"--vary=D={diffusions}", f"--vary=a={pulls}", "--output=sweep", f"--jobs={options.jobs}"]
        sweep = seconds(folder, "-m", "parsat", "sweep", "case.toml", *flags)
        for run in Path(folder, "loop").iterdir():
            np.testing.assert_allclose(
                parsat.load(Path(folder, "sweep", run.name))[-1], parsat.load(run)[-1], atol=1e-6
            )
    for name, (wall, processor) in {"a loop": loop, f"a sweep on {options.jobs} cores": sweep}.items():
        print(f"{options.side**2} runs by {name}: {wall:.1f} s, with {processor:.1f} s of processor time")
    print(f"The sweep takes {sweep[0] / loop[0]:.2f} of the loop's time.")


if __name__ == "__main__":
    main()
