"""Looks ahead of a motion that is gathering speed, to learn how large it will be.

Otherwise a species that is fed from nothing would be followed to the tolerance through every power of ten on its way.
The probes are long implicit steps of the linearised equation. Those show what a source, a wall or another species will
bring. Growth that feeds on itself shows no more than its present size, so a seed is still followed, however small.
"""

from collections.abc import Sequence

import numpy as np

from parsat.mesh.exchange import total
from parsat.scheme.state import State
from parsat.stepping.control import Controller
from parsat.stepping.implicit import stage_after
from parsat.stepping.timetable import plain_end
from parsat.stepping.window import Window

SPEEDUP = 16  # A motion that has become this many times as fast is probed.
_RUNG = 8  # Each probe is this many times as long as the last, ...
_GATHERING = 2  # ... for as long as some mean speed rises by this factor.


def foresee(
    window: Window, old: State, control: Controller, speeds: Sequence[float], limit: float, solves: bool
) -> Controller:
    """Return the controller with the changes that are to come before `limit`. Collective."""
    system, wanted, before = window.system, old.time + control.dt, np.array(speeds)
    while wanted < limit:
        wanted = min(limit, old.time + _RUNG * (wanted - old.time))
        end = plain_end(system, old, old.time, wanted, control.dt)
        stage = stage_after(system, old, end, end - old.time, stiff=False)
        u = system.complete(stage, old.u.copy())
        change = system.patch.owned(system.residual(stage, u))
        if solves and (change := window.newton.damp(stage, u, change)) is None:  # type: ignore
            break
        sizes = total(system.comm, system.patch.volumes[system.patch.blocks.cells] @ np.abs(change))
        gathering = np.isfinite(sizes) & (sizes > _GATHERING * before * stage.length)
        control, before = control.foreseen(np.where(gathering, sizes, 0).tolist(), end), sizes / stage.length
        if end < wanted or not gathering.any():
            break
    return control
