"""From the user's `scheme`, `order` and `time_order` to the steppers that they stand for."""

from collections.abc import Sequence
from typing import Any

from parsat.errors import InputError
from parsat.formula.names import shown, suggestion
from parsat.formula.reading import parse_number
from parsat.mesh.grid import Grid
from parsat.stepping.steppers import STEPPERS, Stepper


def choose(scheme: Any, order: Any, time_order: Any, grid: Grid) -> tuple[int, list[Stepper]]:
    """Return the order in space, and the steppers that may be used."""
    steppers = [stepper for stepper in STEPPERS if isinstance(scheme, str) and stepper.name == scheme]
    if not steppers:
        names = dict.fromkeys(stepper.name for stepper in STEPPERS)
        raise InputError(f"There is no scheme {shown(scheme)}. {suggestion(scheme, names)}")
    chosen = steppers[0].orders[0] if order is None else _one_of(order, "order", steppers[0].orders, scheme)
    if time_order is not None:
        orders = [stepper.time_order(chosen) for stepper in steppers]
        steppers = [steppers[orders.index(_one_of(time_order, "time_order", orders, scheme))]]
    for axis, ranks in zip(grid.axes, grid.processes, strict=True):
        if axis.cells < chosen * ranks and (ranks > 1 or axis.periodic):
            raise InputError(
                f"Second order needs 2 cells along {axis.name} on each rank, but there are {axis.cells} for {ranks}. "
                "Use more cells or fewer ranks."
            )
    return chosen, steppers


def _one_of(given: Any, what: str, orders: Sequence[int], scheme: str) -> int:
    if (order := parse_number(given, what)) not in orders:
        listed = " or ".join(map(str, orders)) if len(orders) < 3 else f"{orders[0]} to {orders[-1]}"
        raise InputError(f"{what} = {shown(given)} is not one that the {scheme} scheme has. Use {listed}.")
    return int(order)
