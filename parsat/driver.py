"""The command line that all drivers share, so that a driver holds only its model."""

import argparse
import re
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import parsat
from parsat.errors import InputError
from parsat.formula.reading import parse_number
from parsat.runtime import launcher
from parsat.runtime.parallel import MPI, collectively, say
from parsat.timeloop.settings import Settings

__all__ = ["Driver"]

_EPILOG = """PETSc's options, such as -log_view or -pc_type hypre, pass through and win over parsat's defaults.
Exit status: 0 finished, 2 bad input, 75 stopped early and resumable, 1 anything else."""


class Driver(argparse.ArgumentParser):
    """An argument parser with the shared flags, which also carries out the runs that they ask for.

    `cells`, `until`, `dt` and `every` are the defaults of those flags. Add the driver's own flags with `add_argument`,
    call `parse`, then `run`. Every method is collective.
    """

    def __init__(
        self,
        description: str | None,
        *,
        cells: int | None = None,
        until: float | None = None,
        dt: float | None = None,
        every: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(
            description=description,
            epilog=_EPILOG,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        self._name = name or Path(sys.argv[0]).stem
        self._times = {"until": until, "dt": dt, "every": every}
        self._started = time.monotonic()
        add = self.add_argument
        add("--cells", type=_count, default=cells, metavar="N", help="cells along each axis" + _default(cells))
        add("--until", type=_number, metavar="T", help="the final time" + _default(until))
        add("--dt", type=_step, help="the step, such as 1/64, or auto for error control" + _default(dt))
        add("--tolerance", type=_number, metavar="TOL", help="the tolerance of error control; implies --dt auto")
        add("--steady", action="store_true", help="follow the flow until it stops, or at most to --until")
        add("--every", type=_number, metavar="T", help="the time between frames" + _default(every))
        add("--output", type=_folder, metavar="DIR", help=f"the run's folder (default: runs/{self._name}...)")
        existing = self.add_mutually_exclusive_group()
        existing.add_argument("--resume", action="store_true", help="continue the run in that folder, if there is one")
        existing.add_argument("--overwrite", action="store_true", help="replace the run in that folder")
        add("--wall-time", metavar="TIME", help="stop, resumably, after these seconds or HH:MM:SS")
        add("--no-plot", dest="plot", action="store_false", help="draw no pictures")
        add(
            "--dry-run",
            type=_count,
            nargs="?",
            const=MPI.COMM_WORLD.size,
            metavar="RANKS",
            help="print the decomposition, memory and disk for this many ranks (default: this job's), and stop",
        )
        self._shared = len(self._actions)
        add("--no-saturation", dest="saturated", action="store_false", help="solve the model without its saturation")

    def parse(self, arguments: Sequence[str] | None = None) -> argparse.Namespace:
        """Return the options. By default `output` names the driver and its own flags, so that variants do not meet."""
        own, petsc = launcher.split_options(sys.argv[1:] if arguments is None else arguments)
        for word in petsc:
            if f"-{word}" in self._option_string_actions:  # PETSc would pass over it in silence.
                self.error(f"{word} needs two dashes: -{word}")
        options = self.options = self.parse_args(own)
        if options.steady or options.tolerance is not None:
            if options.dt not in (None, "auto"):
                self.error(f"--dt {options.dt:g} fixes the step, but --steady and --tolerance choose it. Leave one out")
            options.dt = "auto"
        if options.output is None:
            words = [self._name]
            for action in self._actions[self._shared :]:
                if (value := getattr(options, action.dest)) != action.default:
                    words.append(action.option_strings[0].lstrip("-") if isinstance(value, bool) else str(value))
            options.output = Path("runs", re.sub(r"[^\w.]+", "-", "-".join(words)))
        return options

    @property
    def variants(self) -> dict[str, bool]:
        """For a driver that compares the two, whether each named variant is saturated. --no-saturation leaves one."""
        return {"saturated": True, "unsaturated": False} if self.options.saturated else {"unsaturated": False}

    def run(
        self,
        model: "parsat.Model",
        grid: "parsat.Grid",
        initial: Any,
        *,
        part: str = "",
        until: float | None = None,
        dt: float | None = None,
        every: float | None = None,
        then: Callable[["parsat.Simulation"], object] | None = None,
        pictures: bool = True,
        **settings: Any,
    ) -> Path:
        """Solve, store and draw one run as the options say, and return its folder.

        Of several runs, each goes in the subfolder `part`. `until`, `dt` and `every` are defaults for this run alone,
        which flags override. `then` is called on every rank with the finished simulation. `pictures` says whether to
        draw the run's standard ones. `settings` go to `Simulation`.
        """
        options, folder = self.options, self.options.output / part
        times = {key: self._time(key, default) for key, default in {"until": until, "dt": dt, "every": every}.items()}
        flags = {key: getattr(options, key) for key in ("tolerance", "resume", "overwrite", "wall_time")}
        arguments = {**times, **flags, "output": folder}
        if arguments["dt"] == "auto":
            del arguments["dt"]
        plan = Settings(settings.get("time", 0), steady=options.steady, **arguments)  # Refuses before the set-up.
        if part:
            say(grid.comm, f"{part}:")
        if options.dry_run:
            from parsat.footprint import summary

            say(grid.comm, summary(model, grid, plan.frames, options.dry_run, settings.get("order", 1)))
            return folder

        simulation = parsat.Simulation(model, grid, initial, **settings)
        if plan.wall_time is not None:  # It is the job's time, which all its runs and their set-up share.
            arguments["wall_time"] = max(plan.wall_time - (time.monotonic() - self._started), 1e-9)
        (simulation.steady_state if options.steady else simulation.run)(**arguments)
        if then:
            then(simulation)
        if pictures:
            self.draw(_standard_pictures, folder)
        return folder

    def report(self, text: str) -> None:
        """Print a result once, unless this is a dry run, which has none."""
        if not self.options.dry_run:
            say(MPI.COMM_WORLD, text)

    def draw(self, function: Callable[..., Path | Sequence[Path] | None], *arguments: Any, **settings: Any) -> None:
        """Call `function` on rank 0 alone, unless no pictures are wanted, and list the files that it returns."""
        if self.options.dry_run or not self.options.plot:
            return
        with collectively(MPI.COMM_WORLD):
            if MPI.COMM_WORLD.rank == 0 and (files := function(*arguments, **settings)):
                print("Drew", ", ".join(map(str, [files] if isinstance(files, Path) else files)), flush=True)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:].rstrip('.')}. See `{self.prog} --help`.")

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)

    def _time(self, key: str, default: float | None) -> Any:
        """Return a flag's value, or else a default. Those suit a run of known length, so not a steady one."""
        given = getattr(self.options, key)
        if given is not None or self.options.steady:
            return given
        return self._times[key] if default is None else default


def _standard_pictures(folder: Path) -> list[Path]:
    from parsat.plot import plot  # Here, so that only one rank pays for Matplotlib.

    return plot(folder)


def _default(value: float | None) -> str:
    return "" if value is None else f" (default: {value:g})"


def _number(text: str) -> float:
    try:
        return parse_number(text, "it")
    except InputError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number, such as 0.5 or 1/64") from None


def _step(text: str) -> float | str:
    return text if text == "auto" else _number(text)


def _count(text: str) -> int:
    if not (text.isdecimal() and len(text) < 10 and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 999999999")
    return int(text)


def _folder(text: str) -> Path:
    if not text:  # An unset variable in a job script, which Path would take for the current folder.
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text)
