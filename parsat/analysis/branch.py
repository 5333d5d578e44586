"""Stability and branches of steady states, as `Simulation` offers them."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from parsat.analysis.continuation import Continuation, Node
from parsat.analysis.eigenvalues import Eigenvalues, sensitive, unexcluded
from parsat.analysis.invariants import find_invariants
from parsat.analysis.nearest import slepc
from parsat.analysis.steady import Family, Steady, Unfit
from parsat.errors import InputError
from parsat.formula.names import shown, spelling, suggestion
from parsat.formula.reading import parse_number
from parsat.mesh.blocks import shape_of
from parsat.mesh.grid import Grid
from parsat.model.model import Model
from parsat.runtime.parallel import say
from parsat.scheme.problem import Problem
from parsat.storage.branch import BranchWriter

Array = np.ndarray
STEP = 0.02
_LEAST_WAY = 1e-6  # Of the parameter.
_WIDEST = 1e100  # Of a way, and its reciprocal. Lengths are squared.
_SURE = (
    1e-3,
    1e-6,
)  # The error in a real part that gets a warning: of that part, plus of the slow rate or the frequency.
_ASIDE = 0.01  # Of the whole way: where the model is tried a second time, to see that it keeps the same things.


class Subject(NamedTuple):
    """What the analysis needs of a simulation. A block is this rank's, with the shape ([z,] [y,] x, column)."""

    model: Model
    grid: Grid
    time: float
    problem_of: Callable[[Model], Problem]
    description: dict[str, Any]
    gather: Callable[[str | None, Array], Array]
    restart: Callable[[Model, Array], Any]


class Way(NamedTuple):
    """Where a branch is to go, in steps of at most `step`."""

    parameter: str
    start: float
    end: float
    step: float

    @classmethod
    def of(cls, model: Model, parameter: Any, to: Any, step: Any, start: float | None = None) -> "Way":
        """Check the user's arguments. By default the way starts at the model's own value. Not collective."""
        if not isinstance(parameter, str) or (name := spelling(parameter)) not in model.parameters:
            hint = suggestion(parameter, model.parameters) if model.parameters else "Name a number in `parameters`."
            raise InputError(f"The model has no parameter {shown(parameter)}. {hint}")
        start = model.parameters[name] if start is None else start
        way = cls(name, start, parse_number(to, "to", model.parameters), parse_number(step, "step"))
        if abs(way.end - start) <= _LEAST_WAY * abs(start):
            raise InputError(f"to = {shown(to)}, but {name} is {start:.6g} already. Give the value at which to end.")
        if not 1 / _WIDEST < abs(way.end - start) < _WIDEST:
            raise InputError(
                f"to = {shown(to)} must differ from {name} = {start:.6g} by between {1 / _WIDEST:g} and {_WIDEST:g}. "
                "Steps are parts of the whole way, so end soon after the values that matter."
            )
        if not 1e-4 <= way.step <= 0.5:
            raise InputError(f"step = {shown(step)} must be from 0.0001 to 0.5. It is a part of the whole way.")
        return way


@dataclass(frozen=True)
class SpecialPoint:
    """Where eigenvalues cross the imaginary axis. `index` is its place among the branch's points."""

    kind: str  # "fold", "branch" or "hopf".
    value: float
    index: int
    frequency: float = 0.0  # The angular one, at a Hopf point.


class Branch:
    """Steady states along a parameter. Every method is collective.

    Attributes:
        values, energy, peak, unstable: For each point: the parameter, the energy, the largest total density, and the
            number of growing modes.
        points: The special points, in order. Each is one of the branch's points too.
        ending: Why the branch ends before the value that was asked for. Empty if it does not.
    """

    def __init__(self, subject: Subject, parameter: str, nodes: list[Node], ending: str) -> None:
        self._subject, self._nodes, self.parameter, self.ending = subject, nodes, parameter, ending
        self.values = np.array([node.value for node in nodes])
        self.energy, self.peak = (np.array([node.row[name] for node in nodes]) for name in ("energy", "max_total"))
        self.unstable = np.array([node.unstable for node in nodes])
        self.points = [
            SpecialPoint(node.kind, node.value, index, _frequency(node))
            for index, node in enumerate(nodes)
            if node.kind
        ]

    def __len__(self) -> int:
        return len(self._nodes)

    def __repr__(self) -> str:
        points = "".join(f", {point.kind} at {point.value:.6g}" for point in self.points)
        return (
            f"<Branch of {len(self)} points from {self.parameter} = {self.values[0]:g} to {self.values[-1]:g}{points}>"
        )

    def state(self, index: int, name: str | None = None) -> Array:
        """Return the state at a point, as `Simulation.gather` does."""
        return self._subject.gather(name, _block(self._subject, self._node(index)))

    def simulation(self, index: int) -> Any:
        """Return a new simulation at a point, with the parameter's value there."""
        node, subject = self._node(index), self._subject
        return subject.restart(subject.model.with_parameters(**{self.parameter: node.value}), _block(subject, node))

    def switch(
        self,
        point: SpecialPoint,
        to: float | str,
        output: str | PathLike[str] | None = None,
        *,
        step: float = STEP,
        overwrite: bool = False,
    ) -> "Branch":
        """Return the branch that leaves a branch point among `points`. The rest is as in `Simulation.branch`."""
        if point not in self.points:
            raise InputError(f"{shown(point)} is not a special point of this branch. Give one of its `points`.")
        if point.kind != "branch":
            rest = "This one only turns there" if point.kind == "fold" else "What starts there is an oscillation"
            raise InputError(f"No other steady branch leaves the {point.kind} point at {point.value:.6g}. {rest}.")
        if point.index == len(self) - 1:
            raise InputError(
                f"This branch ends on a more symmetric one at {point.value:.6g}. Follow that from a state of its own."
            )
        around = self._nodes[point.index - 1 : point.index + 2]
        way = Way.of(self._subject.model, self.parameter, to, step, point.value)
        return follow(self._subject, around[1].u, way, output, overwrite, around)

    def _node(self, index: int) -> Node:
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no point {index}: the branch has {len(self)}.")
        return self._nodes[index]


def stability(subject: Subject, block: Array, count: Any) -> Array:
    wanted = parse_number(count, "count")
    if wanted < 1 or wanted != int(wanted):
        raise InputError(f"count = {shown(count)} must be a whole number of eigenvalues, at least 1.")
    u = block.reshape(-1, block.shape[-1])
    with _steady(subject, "", u, 0.0) as steady:
        u = steady.settle(u, 0.0)
        slow = steady.slow_rate(u, 0.0)
        modes, errors = Eigenvalues(steady).checked(u, 0.0, slow, int(wanted))
    rates = modes.values[: int(wanted)]
    if (unsure := errors > _SURE[0] * np.abs(rates.real) + _SURE[1] * np.abs(slow - rates)).any():
        _warn(subject, f"At this state, {sensitive(rates[unsure][0], errors[unsure][0])}")
    elif modes.suspect is not None:
        _warn(subject, f"At this state, {unexcluded(modes.suspect)}")
    return rates


def follow(
    subject: Subject, block: Array, way: Way, output: Any, overwrite: bool, around: list[Node] | None = None
) -> Branch:
    """Return the branch through a state. With `around`, a branch point between its neighbours, leave their branch."""
    u, (name, start, end, longest) = block.reshape(-1, block.shape[-1]), way
    comm, model = subject.grid.comm, subject.model
    writer = None if output is None else BranchWriter(output, subject.grid, subject.description, name, end, overwrite)
    with closing(writer) if writer else nullcontext():
        with _steady(subject, name, u, start) as steady:
            _check_family(steady, name, u, start, start + _ASIDE * (end - start))
            u = u if around else steady.settle(u, start)
            continuation = Continuation(steady, u, start, end, longest)
            if around:
                continuation.leave(*around)
            else:
                continuation.begin(u, start)

            def keep(nodes: Sequence[Node], ending: str | None = None) -> None:
                if writer:
                    new = nodes[writer.count :]
                    points = [(node.value, node.unstable, node.kind, node.row, _block(subject, node)) for node in new]
                    writer.store(points, model.bound, steady.problem.own_inside, ending)

            ending = continuation.follow(keep)
            keep(continuation.nodes, ending)
            if doubts := continuation.doubts():
                more = f" Points in doubt: {len(doubts)}, of which this is the first." * (len(doubts) > 1)
                _warn(subject, f"At {name} = {doubts[0][0]:.6g}, {doubts[0][1]}{more}")
        branch = Branch(subject, name, continuation.nodes, ending)
        if ending:
            say(comm, f"parsat: The branch ends at {name} = {branch.values[-1]:.6g} and not at {end:g}: {ending}.")
    return branch


@contextmanager
def _steady(subject: Subject, parameter: str, u: Array, value: float) -> Iterator[Steady]:
    slepc()
    steady = Steady(Family(subject.model, subject.problem_of, parameter), subject.time, u, value)
    try:
        yield steady
    except Unfit as failure:
        raise InputError(f"The state cannot be linearised: {failure}. Study it by time steps.") from None
    finally:
        steady.destroy()


def _check_family(steady: Steady, name: str, u: Array, start: float, aside: float) -> None:
    try:
        systems = [steady.system(start), steady.system(aside)]
    except InputError as error:
        raise InputError(f"{name} cannot be moved from {start:g} to {aside:g}: {error}") from None
    if find_invariants(systems, steady.time, u, steady.scale(u)).counts != steady.invariants.counts:
        raise InputError(
            f"At {name} = {start:g} the model keeps a mass or a symmetry that it does not at {aside:g}, so no single "
            "branch leaves this state. Start from another value."
        )


def _warn(subject: Subject, text: str) -> None:
    say(subject.grid.comm, f"parsat: warning: {text}")


def _block(subject: Subject, node: Node) -> Array:
    return np.hstack([node.u, node.sensed]).reshape(*shape_of(subject.grid.box), -1)


def _frequency(node: Node) -> float:
    return float(abs(node.rates[np.abs(node.rates.real).argmin()].imag)) if node.kind == "hopf" else 0.0
