"""Predict the efficiency of the whole error-controlled adhesion run on a cluster, from counts measured on one machine.

    run="python drivers/benchmarks/messages.py --kernel gaussian --until 45 --implicit --save counts.jsonl --cells"
    for cells in 32 512 1024; do $run $cells; done
    mpiexec --oversubscribe -n 4 $run 512
    python drivers/benchmarks/predict.py counts.jsonl

On so fine a grid, explicit steps would need too many stages almost from the start. So the counts are of implicit ones.
The two finest runs on one rank give a power law for each count, and the finest gives an iteration's cost for each cell.
The coarsest gives the fixed cost of an iteration, which every rank pays in full. The run on most ranks gives what
cutting the grid costs in iterations, reductions and neighbours' messages. The convolution's traffic follows from the
geometry. No waiting overlaps with any arithmetic, all ranks are equally fast, and no frames are written.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np
import problems

from parsat import Grid
from parsat.convolution.circulant import Circulant
from parsat.convolution.matrix import KernelMatrix
from parsat.convolution.transform import team_sizes
from parsat.mesh.blocks import process_grid

SPECIES = 2


def convolution(kernel: str, cells: int, window: list[float], ranks: int, every_mode: bool) -> tuple[float, float]:
    """Return the messages and bytes that a rank sends for one convolution."""
    grid, shape = Grid(x=(-2, 2), y=(-2, 2), cells=cells), [round(side) for side in window]
    kernels = KernelMatrix(problems.adhesion(16, kernel).model, grid, average=False)
    modes = shape[1] + 1 if every_mode else Circulant(kernels, grid.comm, shape, kernels.support, [False] * 2).modes
    across, teams = process_grid(grid.shape, ranks)[-1], team_sizes(ranks)
    size = 8 * math.prod(shape) / ranks * (1 - 1 / across)
    holders, rows = 1, shape[0] / ranks
    for team in teams:  # The ranks with most modes send the most on the way back.
        holders, rows = holders * team, rows * team
        size += 16 * math.ceil(modes / holders) * rows * (1 - 1 / team)
    return 2 * sum(team - 1 for team in (across, *teams)), 2 * SPECIES * size


def borders(cells: int, window: list[float], ranks: int) -> tuple[int, float]:
    """Return how many neighbours the busiest rank has, and how many cells border on them."""
    parts = process_grid((cells, cells), ranks)
    sides, lengths = [min(2, count - 1) for count in parts], np.divide(window, parts)[::-1]
    return sum(sides), float(np.dot(sides, lengths))


def arithmetic(fine: dict, counts: dict[str, float], window: list[float]) -> float:
    """Return one core's seconds for these iterations, at the finest run's cost for each cell."""
    linear = fine["linear_wall_seconds"] / fine["wall_seconds"]
    work = linear * counts["krylov"] / fine["krylov"] + (1 - linear) * counts["newton"] / fine["newton"]
    return fine["seconds"] * work * math.prod(window) / math.prod(fine["window"])


def predict(runs: list[dict], options: argparse.Namespace) -> None:
    alone = {run["cells"]: run for run in sorted(runs, key=lambda run: run["cells"]) if run["ranks"] == 1}
    cut = max(runs, key=lambda run: (run["ranks"], run["cells"]))
    if len(alone) < 3 or cut["ranks"] < 2 or cut["cells"] not in alone:
        raise SystemExit("Give runs of three sizes on one rank, and one of those sizes on several ranks.")
    if len({(run["kernel"], run["until"]) for run in runs}) > 1:
        raise SystemExit("The runs must all have the same --kernel and --until.")
    (smallest, *_, coarse, fine), ranks = alone.values(), options.ranks
    power = math.log(options.cells / fine["cells"], fine["cells"] / coarse["cells"])
    more = {name: cut[name] / alone[cut["cells"]][name] for name in ("newton", "krylov", "convolutions")}
    one = {name: fine[name] * max(1, fine[name] / coarse[name]) ** power for name in more}
    one["convolutions"] = max(one["convolutions"], one["newton"])  # Each iteration takes at least one.
    many = {name: one[name] * more[name] for name in more}
    window = [side * options.cells / fine["cells"] for side in fine["window"]]

    ideal = arithmetic(fine, one, window) / ranks
    longer = (many["newton"] + many["krylov"]) / (cut["newton"] + cut["krylov"])
    gathers = many["krylov"] * max(run["gathers"] / run["krylov"] for run in (fine, cut))
    sides, edge = np.divide(borders(options.cells, window, ranks), borders(cut["cells"], cut["window"], cut["ranks"]))
    messages, size = convolution(fine["kernel"], options.cells, window, ranks, options.every_mode)
    latency, byte = options.message * 1e-6, 1e-6 / options.bandwidth
    parts = {  # Each with its count on the busiest rank, and the seconds for one.
        "arithmetic, shared evenly": (1, ideal),
        "further iterations from the cuts": (1, max(0, arithmetic(fine, many, window) / ranks - ideal)),
        "fixed cost of Newton's iterations": (many["newton"], smallest["seconds"] / smallest["newton"]),
        "reductions": (cut["reductions"] * longer, options.reduction * 1e-6),
        "messages to neighbours": ((cut["messages"] - cut["gathers"] * (cut["ranks"] - 1)) * sides * longer, latency),
        "bytes to neighbours": (cut["bytes"] * edge * longer, byte),
        "messages for multigrid's coarsest level": (gathers * (ranks - 1), latency),
        "the convolution's messages": (many["convolutions"] * messages, latency),
        "the convolution's bytes": (many["convolutions"] * size, byte),
    }
    total = sum(count * each for count, each in parts.values())

    print(f"A prediction for {options.cells}^2 cells on {ranks:,} ranks. Nothing has run at this size.")
    print(f"The window has {math.prod(window):,.0f} cells, and one rank would take {ideal * ranks:,.0f} s.")
    for name, count in many.items():
        print(f"  {name:42}{count:10,.0f}    on {cut['ranks']} ranks, {more[name]:.2f} times as many as on one")
    for name, (count, each) in parts.items():
        print(f"  {name:42}{'' if count == 1 else f'{count:.3g}':>10}{count * each:10.1f} s{count * each / total:6.0%}")
    print(f"The run takes {total:,.0f} s: an efficiency of {ideal / total:.0%}.")
    check(cut)


def check(cut: dict) -> None:
    """Compare the geometry with what was counted."""
    worked_out = convolution(cut["kernel"], cut["cells"], cut["window"], cut["ranks"], every_mode=False)
    for name, value in zip(("messages", "bytes"), worked_out, strict=True):
        counted = cut[f"convolution_{name}"] / cut["convolutions"]
        print(f"A convolution's {name} on {cut['ranks']} ranks: {value:,.0f} worked out, {counted:,.0f} counted.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("counts", type=Path, help="what messages.py has saved")
    parser.add_argument("--cells", type=int, default=8192)
    parser.add_argument("--ranks", type=int, default=1024)
    parser.add_argument("--message", type=float, default=2, help="microseconds for a message (default: 2)")
    parser.add_argument("--reduction", type=float, default=20, help="microseconds for a reduction (default: 20)")
    parser.add_argument("--bandwidth", type=float, default=200, help="MB/s for a rank (default: 200)")
    parser.add_argument("--every-mode", action="store_true", help="send all modes, as for a kernel that is not smooth")
    options = parser.parse_args()
    predict([json.loads(line) for line in options.counts.read_text().splitlines()], options)
