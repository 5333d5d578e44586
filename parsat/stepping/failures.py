"""Says why steps fail or stay short: where, in which species, and what usually cures it. All is collective."""

import numpy as np

from parsat.errors import InputError, SolverError
from parsat.scheme.state import State
from parsat.stepping.crawling import BATCH, Pace
from parsat.stepping.history import History
from parsat.stepping.implicit import Unsolved
from parsat.stepping.limits import broken_bound
from parsat.stepping.steppers import Stepper
from parsat.stepping.window import Window


def unsolved_at(window: Window, state: State) -> str:
    """Return a clause for where Newton's method has just failed."""
    residual = window.newton.unsolved
    return "" if residual is None else f", {_worst(window, state, residual)}"


def refusal(
    window: Window,
    state: State,
    failure: Unsolved,
    scheme: str,
    dt: float,
    start: float,
    trouble: str,
    safe: float = 0.0,
) -> Exception:
    """Return the error for a step that was not taken. `safe` is a length that does work, if one is known."""
    step = f"step of {dt:.6g} from t = {start:.6g}"
    if reason := broken_bound(window.system, state, state.time + dt, dt):
        return SolverError(f"The {step} cannot keep the bounds, because {reason}")
    if failure.limit is None:
        return SolverError(
            f"Newton's method could not solve the {step}{trouble}. The solution may blow up there. "
            "Check also that the formulas are continuous, and the entropy convex, at the densities reached."
        )
    cure = f"The largest safe dt now is {safe:.3g}. Use that or less, leave dt out, or use" if safe else "Use"
    return InputError(f'The {scheme} {step} is beyond its CFL or diffusion limit. {cure} scheme="implicit".')


def crawl(window: Window, history: History, pace: Pace, trouble: str, stepper: Stepper) -> str:
    """`trouble` is the clause from `unsolved_at`, if failures are what keeps the steps short."""
    state = history.state
    finding = (
        f"At t = {state.time:.6g} the steps have stayed near {pace.gained / BATCH:.2g}, so about {pace.needed:.0e} "
        "more would be needed."
    )
    if trouble:
        return (
            f"{finding} Newton's method fails at longer ones{trouble}. Usually a formula jumps there, or has an "
            "infinite slope. Smooth it, as with tanh for a switch, or (rho + 1e-9)^m for a power."
        )
    change = (
        state.u - history.past[-1].u
        if len(history.past) > 1
        else window.system.patch.spread(window.system.rate(state.time, state.u, state.scale))
    )
    cure = (
        "Check the units of its rates. Smooth a formula that jumps, as with tanh; replace a fast oscillation by its "
        "mean, and a fast field by an instant one; or give an earlier until, or a looser tolerance."
        if stepper.solves and not stepper.old_faces
        else 'This scheme has a longest step: use scheme="implicit".'
    )
    return f"{finding} The state changes fastest {_worst(window, state, change)}. {cure}"


def _worst(window: Window, state: State, rows: np.ndarray) -> str:
    with np.errstate(all="ignore"):
        _, p, place = window.system.patch.highest(np.abs(rows[: len(state.scale)]) / np.array(state.scale)[:, None])
    return f"in {window.problem.model.columns[p]} near {place}"
