"""Keller's pseudo-arclength continuation, with the special points located by their eigenvalues.

Lengths along a branch count the parameter in units of the whole way, and the state in units of its root mean square.
All methods are collective, and decide by numbers that are the same on every rank.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from parsat.analysis.eigenvalues import NEUTRAL, Eigenvalues, Modes, sensitive, unexcluded
from parsat.analysis.steady import FAINT, Plane, Steady, Unfit
from parsat.errors import InputError, SolverError
from parsat.mesh.exchange import largest, total
from parsat.scheme.state import measure

Array = np.ndarray
_DEGREE = 3  # Of the predictor. It leaves one iteration of Newton's method for most points.
_SHORTEST = 1e-4  # Of the longest step.
_LONGEST_WAY = 20  # A branch that is this long is taken to run off to infinity.
_BEND = 0.25  # Of a step: the most that the corrector may move, or it may have found another branch.
_UPRIGHT = 0.02  # Where less of a step is the parameter's, that cannot lead the way.
_STILL = 1e-5  # Of a step. Along a line of states at one value, round-off moves the parameter to and fro.
_CLOSE, _CLOSER = 2e-3, 6  # A turn is searched in this many steps, until it lies within this length.
_FLAT = 1e-7  # A pattern that is this faint may be the solver's error.
_SAME = 1e-6  # Of the slow rate: eigenvalues that are this near to one another cross together.
_KNOWN = 1e-6  # Of a species' size. Where it is fainter, a mode's round-off may be more than its own digits.
_LEAP = 2e-3  # The least first step from a branch point. Newton's tolerance blurs the branches that are any nearer.
_ZERO = 1e-5  # Of the slow rate, or of its frequency: the most that the rate at a special point may be.
_OPEN = 4  # The last points, which a closer look may still take back.


class _Extinct(Unfit):
    """The step would take a species below 0."""


class Node(NamedTuple):
    """A point of a branch, with this rank's cells of its state."""

    u: Array
    value: float
    place: float  # The length of the branch up to it.
    rates: Array  # The eigenvalues that grow, and at least one more.
    unstable: int
    row: dict[str, Any]  # Its diagnostics.
    sensed: Array  # The convolved fields.
    kind: str = ""  # That of a special point.
    modes: Array | None = None  # At a branch point, the `Modes.vectors` of the eigenvalue 0.
    doubt: str = ""  # Why its eigenvalues may be wrong.


class Continuation:
    """Follows the steady states of `steady` from the value `start` towards `to`, in steps of at most `step`."""

    def __init__(self, steady: Steady, u: Array, start: float, to: float, step: float) -> None:
        self._steady, self._eigenvalues, self._comm = steady, Eigenvalues(steady), steady.comm
        self._to, self._span, self._step = to, abs(to - start), step
        self._cells = steady.problem.active_cells
        self._slow, self._sizes = steady.slow_rate(u, start), steady.likely
        self._grow_sizes(u)
        self.nodes: list[Node] = []
        self._first, self._final = step / 8, 0  # The first step's length, and the number of nodes that will stay.

    def begin(self, u: Array, value: float) -> None:
        """Start at a steady state."""
        self.nodes = [self._node(u, value, 0.0)[0]]
        self._heading = np.zeros_like(u), math.copysign(self._span, self._to - value)
        self._blind = bool((np.abs(self.nodes[0].rates.real) < NEUTRAL * self._slow).any())

    def leave(self, before: Node, point: Node, after: Node) -> None:
        """Start at a branch point, across the branch that it is on. Of the two halves, prefer one that heads right."""
        assert point.modes is not None
        self._eigenvalues.linearise(point.u, point.value, self._slow, self._slow)
        mode = self._symmetric(self._eigenvalues.null_space(point.modes), point.value)
        mode *= ~self._steady.logarithmic | (point.u > _KNOWN * self._sizes) | self._steady.absent(point.u)
        self._first = max(self._first, _LEAP)
        old = self._unit(after.u - before.u, after.value - before.value)
        share = self._dot((mode, 0.0), old)
        across = self._unit(mode - share * old[0], -share * old[1])
        self.nodes, self._blind, gains = [point._replace(place=0.0, kind="", modes=None)], True, []
        for sign in (1, -1):
            self._heading, gain = (sign * across[0], sign * across[1]), -math.inf
            with suppress(SolverError, InputError):
                gain = (self._advance([self.nodes[0]], self._first)[1] - point.value) / (self._to - point.value)
            gains.append(gain)
        sign = -1 if gains[1] > gains[0] + 1e-3 * abs(gains[1]) and (gains[1] > 0 or math.isinf(gains[0])) else 1
        self._heading = sign * across[0], sign * across[1]

    def follow(self, keep: Callable[[Sequence[Node]], None]) -> str:
        """Add nodes until the parameter reaches its end. If it cannot, return why not.

        `keep` is called as it goes, with all the nodes so far that are final. The last is never among them.
        """
        length, wary = self._first, 0  # For `wary` more steps, the length may not grow.
        while (trail := self._trail())[-1].value != self._to:
            try:
                node, found, bend = self._next(trail, length)
            except (SolverError, InputError) as failure:
                if (length := length / 3) >= _SHORTEST * self._step:
                    continue
                return self._dead_end(trail, failure)
            self.nodes += [*found, node]
            self._grow_sizes(node.u)
            if self._turns_unexplained(turn := [*trail[-2:], node]):
                if node.place - turn[0].place < _CLOSE:
                    self._join(turn)
                    return "it joins another branch"
                # Two folds may have undone each other, so go back and look more closely.
                del self.nodes[max(len(self.nodes) - 2, self._final + 1) :]
                length, wary = (node.place - turn[0].place) / _CLOSER, _CLOSER
            elif trail[-1].place > 3 * self._step and self._passes(self.nodes[0], trail[-1], node):
                return "it has come back to its start"
            elif node.place > _LONGEST_WAY:
                return "it shows no sign of getting there"
            elif (wary := wary - 1) <= 0 and bend < _BEND / 4:
                length *= 2
            length, self._final = min(length, self._step), max(self._final, len(self.nodes) - _OPEN)
            keep(self.nodes[: self._final])
        return ""

    def _dead_end(self, trail: Sequence[Node], failure: Exception) -> str:
        """Say why there is no next step. Where a species dies out, Newton's method may fail just short of that."""
        try:
            self._predicted(trail[-2:], trail[-1].place + _LEAP)
        except _Extinct as extinct:
            self.nodes[-1] = self.nodes[-1]._replace(kind="branch")
            return f"it joins another branch, on which {extinct}"
        return f"beyond it, {failure}".rstrip(".")

    def doubts(self) -> list[tuple[float, str]]:
        """Return each value at which the eigenvalues are unsure, and why. The ends and special points are checked."""
        first, *inner = self.nodes
        last = [self._checked(inner.pop())] if inner else []
        nodes = [self._checked(first), *(self._checked(node, True) if node.kind else node for node in inner), *last]
        return [(node.value, node.doubt) for node in nodes if node.doubt]

    def _checked(self, node: Node, crossing: bool = False) -> Node:
        """Return a node with its doubt, if the sign of a rate is unsure, or if at a `crossing` none is 0."""
        if node.doubt:
            return node
        slow = self._steady.slow_rate(node.u, node.value)
        try:
            modes, errors = self._eigenvalues.checked(node.u, node.value, slow, node.unstable + 1)
        except SolverError as failure:
            return node._replace(doubt=f"the eigenvalues could not be checked. {failure}")
        rates = modes.values[: len(errors)]
        zero = _ZERO * np.abs(slow - rates)
        if (unsure := errors > np.abs(rates.real) / 10 + zero).any():
            return node._replace(doubt=sensitive(rates[unsure][0], errors[unsure][0]))
        if crossing and abs(rates[-1].real) > zero[-1]:
            return node._replace(
                doubt=f"a rate jumps across 0 and is {rates[-1].real:.3g}, so the {node.kind} point may be false. Look "
                "for a kink in the model, or try more cells or a shorter way."
            )
        return node

    def _trail(self) -> list[Node]:
        """Return the nodes for the predictor: the last few but the special ones, which are unevenly spaced."""
        return [node for node in self.nodes if not node.kind][-_DEGREE - 1 :]

    def _next(self, trail: Sequence[Node], length: float) -> tuple[Node, list[Node], float]:
        """Return the next node, the special points before it, and how far it is from its guess, in steps."""
        last = trail[-1]
        u, value, bend = self._advance(trail, length)
        if (value - self._to) * (last.value - self._to) < 0:
            part = (self._to - last.value) / (value - last.value)
            u, value = self._steady.solve(last.u + part * (u - last.u), self._to, last.u, self._slow)
        if len(self.nodes) % 8 == 0:  # It costs as much as an iteration, and changes slowly.
            self._slow = self._steady.slow_rate(u, value)
        node, _ = self._node(u, value, last.place + self._norm(u - last.u, value - last.value))
        if node.unstable == last.unstable or (self._blind and len(trail) == 1):
            return node, [], bend
        node = self._checked(node)  # Where round-off changes the count, there is nothing to locate.
        return node, [] if node.doubt or last.doubt else self._special(trail, node), bend

    def _advance(self, trail: Sequence[Node], length: float) -> tuple[Array, float, float]:
        last, steady = trail[-1], self._steady
        if len(trail) == 1:
            change, shift = length * self._heading[0], length * self._heading[1]
            value = last.value + shift
            guess = steady.moved(last.u, change, steady.system(value).problem.bound)
            # The first step has no tangent, so it moves the parameter alone, or else the state across the old branch.
            plane = self._plane(change, shift) if self._norm(change, 0.0) else None
            u, found = steady.solve(guess, value, last.u, self._slow, plane, most=12)
            if self._norm(u - last.u, found - last.value) > max(4 * length, self._step / 2):
                raise Unfit("the state jumps")
            return u, found, 0.0
        guess, value = self._predicted(trail, last.place + length)
        spacing = last.place - trail[-2].place
        slope, before = (value - last.value) / length, (last.value - trail[-2].value) / spacing
        # Far from a fold any plane will do. That of a fixed parameter needs one system, where another needs several.
        plain = len(trail) > 2 and length > spacing / 2 and abs(slope - before) < abs(slope) / 3
        plain = plain and abs(slope) > _UPRIGHT * self._span
        # The predictor's direction is no better than its points are close, however short this step is.
        unit = max(length, spacing / 4)
        for plane, most in [(None, _BEND / 10)] * plain + [(self._plane(guess - last.u, value - last.value), _BEND)]:
            u, found = steady.solve(guess, value, last.u, self._slow, plane)
            bend = self._norm(u - guess, found - value) / unit
            if bend < most and not self._relief(u) < _FLAT < self._relief(last.u) / 100:
                return u, found, bend
        raise Unfit("the state jumps")

    def _relief(self, u: Array) -> float:
        """Return how far a state is from a uniform one, onto whose branch a faint pattern may fall."""
        return self._norm((u - total(self._comm, u.sum(axis=0)) / self._cells) * self._steady.derivative.evolving, 0.0)

    def _predicted(self, nodes: Sequence[Node], place: float) -> tuple[Array, float]:
        """Return the polynomial through some nodes. It is of the logarithm where that keeps a tail positive."""
        steady, places = self._steady, [node.place for node in nodes]
        weights = [math.prod((place - b) / (a - b) for b in places if b != a) for a in places]
        value = float(np.dot(weights, [node.value for node in nodes]))
        near, faint = min(nodes, key=lambda node: abs(node.place - place)).u, FAINT * self._sizes
        fields = np.array([node.u for node in nodes])
        guess = np.tensordot(weights, fields, 1)
        before, after = total(self._comm, [near.sum(axis=0), guess.sum(axis=0)])
        for name, had, has in zip(steady.problem.model.species, before, after, strict=False):
            if had > 0 >= has and place > max(places):
                raise _Extinct(f"{name} is absent")
        tails = steady.logarithmic & (near < 1e-2 * self._sizes)
        logarithms = np.tensordot(weights, np.log((fields + faint)[:, tails]), 1)
        guess[tails] = np.exp(np.minimum(logarithms, np.log((near + faint)[tails]) + 10)) - (faint + 0 * near)[tails]
        return steady.moved(near, guess - near, steady.system(value).problem.bound), value

    def _between(self, nodes: Sequence[Node], place: float) -> tuple[Array, float]:
        """Return the steady state at a place between the last two nodes."""
        (first, last), (guess, value) = nodes[-2:], self._predicted(nodes, place)
        u, found = self._steady.solve(
            guess, value, last.u, self._slow, self._plane(last.u - first.u, last.value - first.value)
        )
        if self._norm(u - guess, found - value) > 2 * _BEND * (last.place - first.place):
            raise Unfit("the state jumps")
        return u, found

    def _special(self, trail: Sequence[Node], last: Node) -> list[Node]:
        """Locate each place where the k-th largest real part is 0, for the k by which the counts differ."""
        first, found = trail[-1], []
        index, end = sorted((first.unstable, last.unstable))
        while index < end:
            node, modes = self._crossing([*trail[-_DEGREE:], last], index)
            rate = modes.values[index]
            together = np.abs(modes.values.real - rate.real) < _SAME * self._slow
            oscillates = abs(rate.imag) > 100 * _SAME * self._slow
            turns = (node.value - first.value) * (last.value - node.value) < 0
            kind = "hopf" if oscillates else "fold" if turns and together.sum() == 1 else "branch"
            vectors = modes.vectors[together] if kind == "branch" else None
            found.append(node._replace(kind=kind, modes=vectors, unstable=int(together.argmax())))
            index = int(np.flatnonzero(together)[-1]) + 1
        return sorted(found, key=lambda node: node.place)

    def _crossing(self, nodes: Sequence[Node], index: int) -> tuple[Node, Modes]:
        tried: dict[float, tuple[Node, Modes]] = {}
        ends = {node.place: node.rates.real for node in nodes[-2:]}
        count = max(node.unstable for node in nodes[-2:]) + 1

        def growth(place: float) -> float:
            if (
                len(ends.get(place, ())) > index
                and ends[place][index] * (ends[place][index] - self._slow * NEUTRAL) > 0
            ):
                return float(ends[place][index])
            tried[place] = self._node(*self._between(nodes, place), place, count)
            rate = float(tried[place][1].values[index].real)
            return rate * (abs(rate) > NEUTRAL * self._slow)

        low, high = ends
        try:
            root = brentq(growth, low, high, xtol=1e-9 * (high - low), disp=False)
        except ValueError as failure:
            raise Unfit("an eigenvalue cannot be followed") from failure
        return tried[min(tried, key=lambda place: abs(place - root))]

    def _turns_unexplained(self, trail: Sequence[Node]) -> bool:
        """Return whether the parameter turns back within three nodes, though no eigenvalue crosses."""
        shifts = np.diff([node.value for node in trail]) / np.diff([node.place for node in trail])
        if len(trail) < 3 or shifts[0] * shifts[1] >= 0 or np.abs(shifts).max() < _STILL * self._span:
            return False
        return trail[0].place > 0 and not any(node.kind for node in self.nodes if node.place > trail[0].place)

    def _join(self, trail: Sequence[Node]) -> None:
        """End the branch at such a turn. It is a more symmetric branch's pitchfork, and beyond is a mirror image."""
        low, high = trail[0].place, trail[2].place
        sign, tried = math.copysign(1, trail[-1].value - trail[-2].value), {trail[-2].place: trail[-2][:2]}

        def height(place: float) -> float:
            tried[place] = self._between([trail[-2], trail[-3], trail[-1]], place)
            return sign * tried[place][1]

        with suppress(SolverError):  # Newton's method is singular at the very point.
            minimize_scalar(height, bounds=(low, high), method="bounded", options={"xatol": 1e-3 * (high - low)})
        place = min(tried, key=lambda each: sign * tried[each][1])
        joint = self._node(*tried[place], place)[0]._replace(kind="branch", unstable=trail[-2].unstable)
        self.nodes = [*(node for node in self.nodes if node.place < place), joint]

    def _passes(self, node: Node, first: Node, last: Node) -> bool:
        detour = sum(self._norm(end.u - node.u, end.value - node.value) for end in (first, last))
        return detour < 1.01 * self._norm(last.u - first.u, last.value - first.value)

    def _node(self, u: Array, value: float, place: float, count: int | None = None) -> tuple[Node, Modes]:
        grew = self.nodes[-1].unstable if self.nodes else 0
        modes = self._eigenvalues.leading(u, value, self._slow, count, grew)
        system, (stage, rows, _) = self._steady.system(value), self._steady.derivative.now
        problem, state = system.problem, measure(system, stage, rows)
        mass = state.sums.sum(axis=0)[: problem.species] * problem.grid.cell_volume
        row = {"energy": state.energy, "dissipation": state.dissipation, "min": state.least, "max_total": state.most}
        sensed = system.patch.owned(rows[problem.columns : len(system.form.variables)])
        doubt = "" if modes.suspect is None else unexcluded(modes.suspect)
        return Node(u, value, place, modes.values, modes.unstable, row | {"mass": mass}, sensed, doubt=doubt), modes

    def _symmetric(self, modes: Array, value: float) -> Array:
        """Return the null space's part of a spike in the cell where that is largest, or the first from the middle.

        It has every symmetry that leaves that cell in place, so even a multiple eigenvalue has a branch along it.
        """
        patch, scaled = self._steady.system(value).patch, modes / self._sizes
        squares, mixes = np.linalg.eigh(total(self._comm, np.einsum("icp,jcp->ij", scaled, scaled)))
        distinct = squares > 1e-8 * squares.max()
        basis = np.tensordot((mixes[:, distinct] / np.sqrt(squares[distinct])).T, scaled, 1)
        heights = (basis**2).sum(axis=0)
        index, shape = np.unravel_index(np.arange(len(heights)), patch.blocks.shape), patch.grid.shape
        shifted = [i + part.start - size // 2 for i, part, size in zip(index, patch.blocks.box, shape, strict=True)]
        cells = np.ravel_multi_index(shifted, shape, mode="wrap")
        numbers = np.add.outer(cells * heights.shape[1], np.arange(heights.shape[1]))
        numbers = np.where(heights > (1 - 1e-4) * largest(self._comm, heights.max()), numbers, np.inf)
        chosen = numbers == -largest(self._comm, -numbers.min())
        return np.tensordot(total(self._comm, basis[:, chosen].sum(axis=1)), basis, 1) * self._sizes

    def _grow_sizes(self, u: Array) -> None:
        """They never shrink, or a branch that leads to an empty state would be infinitely long."""
        sizes = np.sqrt(total(self._comm, (u**2).sum(axis=0)) / self._cells)
        self._sizes = np.maximum(self._sizes, sizes)

    def _plane(self, change: Array, shift: float) -> Plane:
        change, shift = self._unit(change, shift)
        return Plane(change / (self._sizes**2 * self._cells), shift / self._span**2, self._span)

    def _dot(self, first: tuple[Array, float], second: tuple[Array, float]) -> float:
        of_states = total(self._comm, (first[0] * second[0] / self._sizes**2).sum()) / self._cells
        return float(of_states + first[1] * second[1] / self._span**2)

    def _norm(self, change: Array, shift: float) -> float:
        return math.sqrt(self._dot((change, shift), (change, shift)))

    def _unit(self, change: Array, shift: float) -> tuple[Array, float]:
        length = self._norm(change, shift)
        return change / length, shift / length
