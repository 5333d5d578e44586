"""The rightmost eigenvalues at a steady state.

SLEPc's Krylov-Schur method, with shift and invert, finds those that are nearest to a small shift. The half-plane to
their right is then searched in rings, each with a shift of its own size, which finds fast growth and fast oscillations.
A gradient flow mostly needs only the first ring.
The kept masses and the translations are deflated. All functions and methods are collective.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy

from parsat.analysis.derivative import PREFIX, Stalled
from parsat.analysis.exclusion import Region, examine, orthonormal
from parsat.analysis.nearest import krylov_schur
from parsat.analysis.steady import FAINT, Steady, Unfit
from parsat.errors import SolverError
from parsat.formula.functions import X, Y, Z
from parsat.mesh.exchange import largest, total
from parsat.model.model import Model

Array = np.ndarray
ROUGH, EXACT = 1e-3, 1e-10  # Errors of an eigenvalue, relative to its distance from the shift.
NEUTRAL = 1e-8  # Of the slow rate. Slower growth cannot be told from none.
_CALM = 1e-7  # Of the box in the slow time: well above the speeds that Newton's tolerance leaves.
_RING = 10  # A shift serves the rates from a tenth of its distance from the edge to ten times that.
_TIE = 1e-7  # Of the distance from the shift: real parts that are this close may come in either order.
_AHEAD = math.e  # A shift over the growth before it. With a round factor, it might be an eigenvalue itself.
_TRACE = 1e-10  # Of its scale: an absent species' density, where a logarithm has no slope at 0.
_MOST_RAISED = 1e4  # Of the slow rate: how far a shift at which the linear solver stalls may be moved to the right.
_NARROW, _WIDE = 30, 300  # Restarts with a narrow basis, and then with the wide one that a dense cluster needs.


class Modes(NamedTuple):
    values: Array  # The largest real part first.
    vectors: Array  # As (mode, cell, column). Each is its mode, less some of those that were found before it.
    unstable: int
    suspect: complex | None  # Where a further eigenvalue was neither found nor excluded.


def sensitive(rate: complex, error: float) -> str:
    return (
        f"the eigenvalue {_shown(rate)} is too sensitive to trust: round-off moves it by {error:.2g} or more. That is "
        "usual where a flow far outruns diffusion. Study the state by time steps."
    )


def unexcluded(rate: complex) -> str:
    return (
        f"an eigenvalue with a larger real part may have been missed near {_shown(rate)}, where they are too dense or "
        "too sensitive to tell apart. Try a smaller box, or study the state by time steps."
    )


def _shown(rate: complex) -> str:
    return f"{rate.real:.4g}" + f" ± {abs(rate.imag):.4g}i" * bool(rate.imag)


class Eigenvalues:
    """Finds the modes of the states of `steady`, each with the help of the one before."""

    def __init__(self, steady: Steady) -> None:
        self._steady, self._derivative, self._comm = steady, steady.derivative, steady.comm
        self._random = np.random.default_rng(self._comm.rank)
        self._growth = 0.0  # The largest real part at the last state.
        self._real = _descends(steady.problem.model) and bool(len(steady.masses))

    def linearise(self, u: Array, value: float, slow: float, shift: float) -> None:
        steady, scale = self._steady, self._steady.scale(u)
        u = u + _TRACE * scale * (steady.logarithmic & steady.absent(u)) * self._derivative.evolving
        self._state = steady.system(value), steady.time, u, scale
        self._calm = _CALM * slow * min(axis.high - axis.low for axis in steady.problem.grid.axes)
        self._derivative.at(*self._state, shift, self._calm)
        self._check_tails(slow)

    def leading(self, u: Array, value: float, slow: float, count: int | None, grew: int = 0) -> Modes:
        """Return at least `count` modes, or without one, all that grow and one more. Fewer if there are no more.

        `grew` is the number of growing modes at a state nearby. One that has become too slow to tell, as that between
        two distant clusters does, keeps that verdict.
        """
        # Only where the eigenvalues are real does a rough residual mean a small error.
        tolerance = ROUGH if self._real and count is None else EXACT
        while True:
            shift = max(slow, _AHEAD * self._growth)
            self.linearise(u, value, slow, shift)
            try:
                modes = self._modes(slow, count, tolerance, grew)
            except Stalled:
                if shift > _MOST_RAISED * slow:
                    raise
                self._growth = _RING * shift / _AHEAD
                continue
            values = modes.values
            self._growth = float(values.real.max(initial=0))
            if tolerance == EXACT or (np.abs(values.real) > 10 * tolerance * np.abs(shift - values)).all():
                return modes
            tolerance = max(tolerance**2, EXACT)

    def checked(self, u: Array, value: float, slow: float, count: int) -> tuple[Modes, Array]:
        """Return at least `count` modes, and estimates of the errors in the real parts of the first `count`.

        They are found twice, from other starts and with other shifts, and tried in the other's equation. The gap shows
        how much they magnify round-off, which a residual does not.
        """
        modes = self.leading(u, value, slow, count)
        self.linearise(u, value, slow, math.sqrt(_AHEAD) * max(slow, _AHEAD * self._growth))
        residuals, values = self._residuals(modes, count), modes.values[:count]
        again = self._modes(slow, count, EXACT, 0).values[:count]
        return modes, np.maximum(np.abs(values.real - again.real), residuals)

    def null_space(self, vectors: Array) -> Array:
        """Return whole modes for those of the last state's `vectors` whose eigenvalue is 0."""
        system, _, u, scale = self._state
        ways = self._steady.invariants.translations(system.patch, u, scale)
        return self._null_vectors(np.concatenate([ways, vectors / scale]), 10 * EXACT)[len(ways) :] * scale

    def _modes(self, slow: float, count: int | None, tolerance: float, grew: int) -> Modes:
        """Find the modes that are nearest to the present shift, and then all that are further to the right."""
        derivative, (_, _, u, scale) = self._derivative, self._state
        least, neutral = derivative.shift, NEUTRAL * slow
        known = self._extended(np.zeros((0, u.size)), self._neutral(tolerance))
        values, vectors = self._nearest(known, count or grew + 1, tolerance)
        known, region, suspect = self._extended(known, vectors), None, None
        bounded = self._none_beyond_the_shift(tolerance)
        while self._free(known):
            if count is None:
                edge = neutral if (values.real > -neutral).sum() >= grew else -neutral
            else:
                last = values[np.argsort(values.real)[-count]]
                edge = float(last.real + _TIE * abs(least - last))
            if region is None or edge != region.edge:
                shift = max(least, _AHEAD * edge)
                region = Region(shift, edge, 0.0, (2 if bounded else _RING) * (shift - edge), self._real)
            if region.shift != derivative.shift:
                derivative.at(*self._state, region.shift, self._calm)
            apply = partial(self._resolvent, tolerance=tolerance)
            found = examine(self._comm, apply, known, self._start(), self._free(known), region, tolerance)
            # One Krylov space holds only one mode of a multiple eigenvalue, so look again without those found.
            values, known = np.append(values, found.values), self._extended(known, found.vectors)
            if len(found.values):
                continue
            suspect = suspect or found.suspect
            if bounded or found.last or found.suspect:
                break
            region = Region(edge + _RING * region.far, edge, region.far, _RING**2 * region.far, self._real)
        # The solver's error may split a double eigenvalue into a complex pair.
        values.imag[np.abs(values.imag) < 10 * tolerance * np.abs(least - values)] = 0
        order = np.lexsort((-values.imag, -values.real))
        vectors = known[len(known) - len(values) :][order].reshape(len(values), *u.shape) * scale
        surely, perhaps = (int((values.real > sign * neutral).sum()) for sign in (1, -1))
        return Modes(values[order], vectors, min(max(grew, surely), perhaps), suspect)

    def _residuals(self, modes: Modes, count: int) -> Array:
        """Return how far J would have to change for each of the first `count` values to be an eigenvalue."""
        (_, _, u, scale), shift = self._state, self._derivative.shift
        if not len(modes.values):
            return np.zeros(0)
        neutral = self._extended(np.zeros((0, u.size)), self._neutral(EXACT))
        basis = self._extended(neutral, modes.vectors / scale)
        images = np.array([self._resolvent(vector, EXACT) for vector in basis[len(neutral) :]])
        parts = total(self._comm, basis @ images.T)
        strays = images - parts.T @ basis
        # The root of the strays' Gram matrix stands in for them, so that no rank needs the others' cells.
        squares, mixes = np.linalg.eigh(total(self._comm, strays @ strays.T))
        outside, within = (mixes * np.sqrt(np.abs(squares))).T, parts[len(neutral) :]
        gaps = shift - modes.values[:count]
        misfits = [np.vstack([within - shift / gap * np.eye(len(within)), outside]) for gap in gaps]
        return self._comm.bcast(np.linalg.svd(misfits, compute_uv=False)[:, -1] * np.abs(gaps) ** 2 / shift)

    def _resolvent(self, vector: Array, tolerance: float) -> Array:
        """Apply the inverse of I - J / shift to a flat vector, in units of the scale."""
        derivative, (_, _, u, scale) = self._derivative, self._state
        change = derivative.resolvent(vector.reshape(u.shape) * scale, tolerance / 4)
        return (change * derivative.evolving / scale).ravel()

    def _start(self) -> Array:
        _, _, u, _ = self._state
        tails = np.sqrt(np.abs(u) / np.maximum(largest(self._comm, np.abs(u).max(axis=0)), 1e-300))
        start = self._random.standard_normal(u.shape) * np.where(self._steady.logarithmic, tails, 1)
        return (start * self._derivative.evolving).ravel()

    def _extended(self, basis: Array, vectors: Array) -> Array:
        for vector in vectors:
            basis = np.vstack([basis, orthonormal(self._comm, basis, vector.ravel())[0]])
        return basis

    def _free(self, known: Array) -> int:
        return int(total(self._comm, self._derivative.evolving.sum())) - len(known)

    def _neutral(self, tolerance: float) -> Array:
        """Return the masses' weights and the modes of translation, in units of the scale."""
        steady, (system, _, u, scale) = self._steady, self._state
        masses = steady.masses * scale
        ways = steady.invariants.translations(system.patch, u, scale)
        if not len(ways):
            return masses
        # A difference of the state is the mode only to second order in the cell's width.
        return np.concatenate([masses, self._null_vectors(ways, tolerance) * self._derivative.evolving])

    def _null_vectors(self, guesses: Array, tolerance: float) -> Array:
        """Return modes of the eigenvalue 0 that keep the masses, given rough ones. Both are in units of the scale."""
        steady, derivative, (_, _, u, scale) = self._steady, self._derivative, self._state
        rows = np.concatenate([steady.masses, guesses / scale])
        columns = np.array([derivative.roughly(derivative.rows_of(row * scale**2)) for row in rows])
        sizes, corner, modes = steady.sizes(u, scale, relative=False), np.zeros((len(rows),) * 2), []
        for guess in guesses * scale:
            ends = steady.dots(rows, guess) * (np.arange(len(rows)) >= len(steady.masses))
            found = derivative.bordered(sizes, columns, rows, corner, 0 * sizes, ends, tolerance, guess)
            if found is None:
                raise Unfit("its neutral modes cannot be told apart")
            modes.append(found[0] / scale)
        return np.array(modes)

    def _nearest(self, known: Array, count: int, tolerance: float) -> tuple[Array, Array]:
        """Return the eigenvalues nearest to the shift apart from the `known` vectors, and real vectors for them."""
        count = min(count, self._free(known))
        if count <= 0:
            return np.zeros(0, dtype=complex), known[:0]
        apply = partial(self._resolvent, tolerance=tolerance)
        for spare, restarts in ((4 if tolerance > EXACT else 16, _NARROW), (80, _WIDE)):
            width = min(2 * count + spare, self._free(known))
            values, vectors = krylov_schur(
                self._comm, apply, self._derivative.shift, known, self._start(), count, width, restarts, tolerance
            )
            if len(values) >= count:
                return values, vectors
        raise SolverError(
            "The eigenvalues did not converge. They may be too sensitive to round-off, or too close together. Ask for "
            f"fewer, or check that the grid resolves the state. -{PREFIX}ksp_monitor shows the linear solver."
        )

    def _none_beyond_the_shift(self, tolerance: float) -> bool:
        """Return whether a gradient flow surely has no eigenvalue above the shift. If so, it needs no rings.

        Its J is the sum of a local part and a convolution, both symmetric in one inner product. If the first lets
        nothing grow, J has as many eigenvalues above the shift as K = (shift - local)^-1 convolution has above 1: the
        principle of Birman and Schwinger. K is not stiff, and takes no inner iteration.
        """
        derivative, (system, _, u, scale) = self._derivative, self._state
        problem = system.problem
        symmetric = self._real and not problem.walls and bool(problem.temperatures or not problem.model.diffusion)
        if not (symmetric and problem.order == 1 and not system.form.gradient and derivative.is_monotone()):
            return False
        if not problem.interaction:
            return True

        def apply(vector: Array) -> Array:
            return (derivative.left_out(vector.reshape(u.shape) * scale) * derivative.evolving / scale).ravel()

        # With the shift 1, the rates from 0 to 1 stand for the operator's eigenvalues from 1 upwards.
        above_one, none = Region(1.0, 0.0, 0.0, 1 - EXACT, real=True), np.zeros((0, u.size))
        found = examine(self._comm, apply, none, self._start(), self._free(none), above_one, tolerance)
        return not len(found.values) and found.suspect is None

    def _check_tails(self, slow: float) -> None:
        """Far enough into a logarithmic entropy's tail, a cell that no force empties would pass for a neutral mode."""
        _, _, u, scale = self._state
        faint = self._steady.logarithmic & (u < FAINT * 1e-8 * scale) & self._derivative.evolving
        if largest(self._comm, faint.any() and (self._derivative.stiffness()[faint] < slow).any()):
            raise Unfit("it has a vacuum that no force acts in, where a logarithmic entropy loses its diffusion")


def _descends(model: Model) -> bool:
    """Return whether a model is surely a gradient flow, whose eigenvalues are real at a state with no flux."""
    radial = all(isinstance(kernel, sympy.Expr) and not kernel.has(X, Y, Z) for kernel in model.kernels.values())
    even = all(each.free_symbols <= {*model.symbols, *model.values} for each in model.diffusions)
    return radial and even and len(model.columns) == 1 and not (model.source or model.drift or model.fields)
