"""`fit`: from a case and a table to the best values of some parameters, and their intervals."""

import math
import numbers
import os
from contextlib import closing, nullcontext
from typing import Any

import numpy as np

from parsat.runtime.parallel import MPI, collectively, say  # isort: skip (first, so that h5py is MPI's build)
from parsat.case import Case
from parsat.errors import InputError
from parsat.fitting import cases
from parsat.fitting.crew import Crew
from parsat.fitting.estimation import Estimation
from parsat.fitting.observations import Observations
from parsat.fitting.result import Fit
from parsat.fitting.sampling import Steps
from parsat.fitting.setup import hushed
from parsat.fitting.study import Study
from parsat.fitting.teams import Team
from parsat.formula.names import shown
from parsat.runtime import launcher
from parsat.simulation import Simulation
from parsat.timeloop.settings import Settings, overridden


def fit(
    case: Any,
    data: Any,
    vary: Any,
    *,
    from_first: bool = False,
    by: str | None = None,
    each: Any = (),
    noise: str = "normal",
    dt: float | None = None,
    tolerance: float | None = None,
    jobs: int | None = None,
    quiet: bool = False,
) -> Fit:
    """Find the parameters with which a model best explains some data, and their 95% intervals. Collective.

    Args:
        case: A case file, a `Case`, or a `Simulation`, which stays as it is.
        data: A table, as a file with selectors or a DataFrame. It has columns for t, for the coordinates if any, and
            for what was seen: species, fields or the case's measures. It may have gaps and replicates.
        vary: The names of parameters, or a dict from each to its (low, high). They start at the model's values, and a
            positive one stays positive unless its range says otherwise.
        from_first: The rows of the first time are the initial data, and are not fitted.
        by: A column that tells experiments apart.
        each: The parameters of which each experiment has its own.
        noise: "normal", "relative" or "poisson".
        dt, tolerance: As for `run`, and by default the case's. The tolerance is tightened if the data need it.
        jobs: Without a launcher, the processes to work with. The default is one for each core, once the fit is long.
        quiet: Print no progress and no table, but only the notes.
    """
    comm = case.grid.comm if isinstance(case, Simulation) else MPI.COMM_WORLD
    _check_options(jobs, from_first=from_first, quiet=quiet)
    with collectively(comm):
        if isinstance(case, str | os.PathLike):
            case = cases.read(case, (), from_first)
        if not isinstance(case, Case | Simulation):
            raise InputError(f"fit takes a case file or a Simulation first, not {shown(case)}.")
    setup = cases.setup_of(case, comm) if isinstance(case, Case) else case._setup()
    with collectively(comm), hushed() if comm.rank else nullcontext():
        stored = case.run_settings if isinstance(case, Case) else {}
        given = {name: value for name, value in {"dt": dt, "tolerance": tolerance}.items() if value is not None}
        plan = Settings(0, 0, **overridden({name: stored.get(name) for name in ("dt", "tolerance")}, given))
        observations = Observations(data, setup, stored.get("until", math.inf), by, from_first)
        study = Study(setup, observations, vary, each, noise)
        if isinstance(case, Case):
            cases.check_varied(case, study.names)

    size = jobs or launcher.cores()
    has_crew = size > 1 and launcher.alone()
    with closing(Crew(study, size, eager=bool(jobs)) if has_crew else Team(study, comm)) as team:
        if not quiet:
            say(comm, _heading(study))
        estimation = Estimation(team, Steps(plan.dt, plan.tolerance), quiet)
        estimation.carry_out()
    result = Fit(estimation)
    for text in [f"parsat: warning: {note}" for note in result.notes] if quiet else [repr(result)]:
        say(comm, text)
    return result


def _check_options(jobs: Any, **flags: Any) -> None:
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} = {shown(value)} must be True or False.")
    if jobs is not None and not (isinstance(jobs, numbers.Integral) and int(jobs) >= 1):
        raise InputError(f"jobs = {shown(jobs)} must be a whole number of processes, such as 4.")
    if jobs not in (None, 1) and not launcher.alone():
        raise InputError(f"jobs = {jobs} counts the cores of a fit with no launcher. Under one, leave it out.")


def _heading(study: Study) -> str:
    seen = study.observations
    experiments = f" in {len(seen.experiments)} experiment(s) by {seen.by}" if seen.by else ""
    return f"Fitting {', '.join(study.names)} to {len(seen.values)} values of {', '.join(seen.names)}{experiments}:"
