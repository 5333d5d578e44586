"""Keep the runs of an earlier, different sweep out of this one's table."""

import json
from contextlib import suppress
from pathlib import Path

from parsat.errors import InputError
from parsat.storage.reader import RESUMABLE, Run, load
from parsat.storage.resuming import differences
from parsat.timeloop.recorder import starts_alike
from parsat.timeloop.settings import Settings
from parsat.timeloop.subject import Subject


def refuse_stale(folder: Path, simulation: Subject, plan: Settings) -> None:
    """Refuse a stored run that resuming would accept, but that this case would not have made. Collective.

    A single run only warns of these. In a sweep the old results would stand beside new ones, as if they were alike.
    """
    comm, run = simulation.grid.comm, None
    with suppress(InputError):
        run = load(folder) if comm.rank == 0 else None
    if not (run := comm.bcast(run)):
        return
    stored = {"model": run.model, "grid": run.grid, "simulation": run.simulation}
    if any(differences(stored, json.loads(json.dumps(simulation.describe())))):
        return  # Resuming refuses it, and names them.
    start = run.simulation["time"]
    alike = starts_alike(simulation, start, run[0] if run.times[0] == start else None)
    if fault := _other_settings(run, plan) if alike else "began with other initial data, or at another time":
        raise InputError(f'The run in "{folder}" {fault}. Undo the change, or give --overwrite or another --output.')


def _other_settings(run: Run, plan: Settings) -> str:
    if run.times[-1] > plan.until:
        return f"goes on to t = {run.times[-1]:g}, beyond until = {plan.until:g}"
    is_done = run.status not in RESUMABLE and (run.times[-1] == plan.until or (plan.steady and run.status == "settled"))
    others = [name for name in ("dt", "tolerance") if is_done and run.settings.get(name) != getattr(plan, name)]
    return f"was solved with another {' and '.join(others)}" if others else ""
