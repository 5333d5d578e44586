"""`parsat run`: solve a case, on any number of ranks."""

import shlex
from pathlib import Path
from typing import Any

from parsat.runtime.parallel import MPI, collectively, say  # First, since it sets variables that NumPy and h5py read.

# isort: split
from parsat.case import read_case
from parsat.runtime.signals import listen_early
from parsat.timeloop import flags


def run(path: Path, overrides: list[str], dry_run: int | None, **options: Any) -> None:
    """Run the case file at `path`, or only size it for `dry_run` ranks. The flags win over the file. Collective."""
    listen_early()
    with collectively(MPI.COMM_WORLD):
        case = read_case(path, overrides, **flags.of_case(options))
        plan = case.plan()
    if dry_run:
        say(MPI.COMM_WORLD, case.size(dry_run))
        return
    case.run()
    folder = shlex.quote(str(plan.output))
    say(MPI.COMM_WORLD, f"To see it: parsat plot {folder}, or parsat movie {folder}")
