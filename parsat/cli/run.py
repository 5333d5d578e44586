"""`parsat run`: solve a case, on any number of ranks."""

import shlex
from pathlib import Path

from parsat.runtime.parallel import MPI, collectively, say  # First, since it sets variables that NumPy and h5py read.

# isort: split
from parsat.cli.job import Job
from parsat.runtime.signals import listen_early


def run(
    path: Path,
    overrides: list[str],
    output: Path | None,
    resume: bool,
    overwrite: bool,
    wall_time: str | None,
    dry_run: int | None,
) -> None:
    """Run the case file at `path`, or only size it for `dry_run` ranks. The flags win over the file. Collective."""
    listen_early()
    flags = {key: value for key, value in {"output": output, "wall_time": wall_time}.items() if value is not None}
    choice = {"resume": resume, "overwrite": overwrite} if resume or overwrite else {}
    with collectively(MPI.COMM_WORLD):
        job = Job(path, overrides, flags | choice)
    if dry_run:
        say(MPI.COMM_WORLD, job.size(dry_run))
        return
    simulation = job.case.simulation()
    (simulation.steady_state if job.case.steady else simulation.run)(**job.arguments)
    folder = shlex.quote(str(job.settings.output))
    say(MPI.COMM_WORLD, f"To see it: parsat plot {folder}, or parsat movie {folder}")
