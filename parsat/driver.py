"""The command line that all drivers share, so that a driver holds only its model."""

import argparse
import re
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import parsat
from parsat.runtime.parallel import MPI, collectively, say
from parsat.storage.paths import expanded
from parsat.timeloop import flags
from parsat.timeloop.settings import Settings, overridden

__all__ = ["Driver"]


class Driver(flags.Parser):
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
        # A driver's own flag takes the place of a shared one, so that a later release can add more of those.
        super().__init__(description=description, epilog=f"{flags.PETSC}\n{flags.STATUSES}", conflict_handler="resolve")
        self._name = name or Path(sys.argv[0]).stem
        self._times = {"until": until, "dt": dt, "every": every}
        self._started = time.monotonic()
        flags.add_run_flags(self, ranks=MPI.COMM_WORLD.size, folder=f"runs/{self._name}...", cells=cells, **self._times)
        self.add_argument("--no-plot", dest="plot", action="store_false", help="draw no pictures")
        self._shared = list(self._actions)
        self.add_argument("--no-saturation", dest="saturated", action="store_false", help="leave the saturation out")

    def parse(self, arguments: Sequence[str] | None = None) -> argparse.Namespace:
        """Return the options. By default `output` names the driver and its own flags, so that variants do not meet."""
        options = self.options = flags.read(self, sys.argv[1:] if arguments is None else arguments, solving=True)
        if options.steady or options.tolerance is not None:
            if options.dt not in (None, "auto"):
                self.error(f"--dt {options.dt:g} fixes the step, but --steady and --tolerance choose it. Leave one out")
            options.dt = "auto"
        if options.output is None:
            words = [self._name, *(f"{name}-{value}" for name, value in flags.of_simulation(vars(options)).items())]
            for action in self._actions:
                if action not in self._shared and (value := getattr(options, action.dest)) != action.default:
                    words.append(action.option_strings[0].lstrip("-") if isinstance(value, bool) else str(value))
            options.output = Path("runs", re.sub(r"[^\w.]+", "-", "-".join(words)))
        options.output = expanded(options.output)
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
        own = {name: value for name, value in {"until": until, "dt": dt, "every": every}.items() if value is not None}
        arguments = overridden(self._times | own, flags.of_run(vars(options)) | {"output": folder})
        steady, settings = arguments.pop("steady", False), settings | flags.of_simulation(vars(options))
        plan = Settings(settings.get("time", 0), steady=steady, **arguments)  # Refuses before the set-up.
        if part:
            say(grid.comm, f"{part}:")
        if options.dry_run:
            from parsat.timeloop.footprint import summary

            say(grid.comm, summary(model, grid, plan, options.dry_run, settings))
            return folder

        simulation = parsat.Simulation(model, grid, initial, **settings)
        if plan.wall_time is not None:  # It is the job's time, which all its runs and their set-up share.
            arguments["wall_time"] = max(plan.wall_time - (time.monotonic() - self._started), 1e-9)
        (simulation.steady_state if steady else simulation.run)(**arguments)
        if then:
            then(simulation)
        if pictures:
            self.draw(standard_pictures, folder)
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

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)


def standard_pictures(folder: Path) -> list[Path]:
    from parsat.plot import plot  # Here, so that only one rank pays for Matplotlib.

    return plot(folder)
