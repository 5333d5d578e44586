"""The errors of the paper's adhesion run, and what `converge` costs beside one run.

    python drivers/benchmarks/converge.py [CELLS ...]

It takes about a minute on one core.
"""

import runpy
import sys
import time
from pathlib import Path

from parsat import Simulation

setup = runpy.run_path(str(Path(__file__).parents[1] / "adhesion.py"))["setup"]

if __name__ == "__main__":
    Simulation(*setup(32)).converge(0.1, quiet=True)  # To compile, and to load SciPy.
    print("| cells | steps | order seen | space | time | cost, in runs |\n" + "|---" * 6 + "|")
    for cells in map(int, sys.argv[1:] or (128, 256)):
        for dt in (4 / cells, None):
            start = time.process_time()
            Simulation(*setup(cells)).run(45, dt, quiet=True)
            middle = time.process_time()
            found = Simulation(*setup(cells)).converge(45, dt=dt, quiet=True)
            cost = (time.process_time() - middle) / (middle - start)
            steps = f"dt = 1/{1 / dt:g}" if dt else "error control"
            print(f"| {cells}² | {steps} | {found.order:.2f} | {found.space:.1%} | {found.time:.3%} | {cost:.1f} |")
