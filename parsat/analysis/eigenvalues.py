"""The rightmost eigenvalues at a steady state, by SLEPc's Krylov-Schur method with shift and invert.

The kept masses and the translations are deflated. All functions and methods are collective.
"""

from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from parsat.analysis.derivative import PREFIX, shell
from parsat.analysis.steady import FAINT, Steady, Unfit
from parsat.errors import ParsatError, SolverError
from parsat.mesh.exchange import largest, total
from parsat.runtime.parallel import PETSc

Array = np.ndarray
ROUGH, EXACT = 1e-3, 1e-10  # Errors of an eigenvalue, relative to its distance from the shift.
NEUTRAL = 1e-8  # Of the slow rate. Slower growth cannot be told from none.
_CALM = 1e-7  # Of the box in the slow time: well above the speeds that Newton's tolerance leaves.
_RUNG = 16  # Between the shifts of the first search, which looks for growth on every scale of time.
_GLANCE = 1e-2
_MOST_RESTARTS = 300


class Modes(NamedTuple):
    values: Array  # The largest real part first.
    vectors: Array  # As (mode, cell, column). Each is its mode, less some of those that were found before it.
    unstable: int


def slepc() -> ModuleType:
    try:
        return import_module("slepc4py.SLEPc")
    except ImportError as error:
        raise ParsatError(f"Stability needs SLEPc, which did not load: {error}. Run `parsat doctor`.") from error


class Eigenvalues:
    """Finds the modes of the states of `steady`, each with the help of the one before."""

    def __init__(self, steady: Steady) -> None:
        self._steady, self._derivative, self._comm = steady, steady.derivative, steady.comm
        self._random = np.random.default_rng(self._comm.rank)
        self._growth: float | None = None  # The size of the leading eigenvalues at the last state.

    def linearise(self, u: Array, value: float, slow: float, shift: float) -> None:
        self._state = self._steady.system(value), self._steady.time, u, self._steady.scale(u)
        calm = _CALM * slow * min(axis.high - axis.low for axis in self._steady.equation.grid.axes)
        self._derivative.at(*self._state, shift, calm)
        self._check_tails(slow)

    def leading(self, u: Array, value: float, slow: float, count: int | None, tolerance: float, grew: int = 0) -> Modes:
        """Return at least `count` modes, or without one, all that grow and one more. Fewer if there are no more.

        `grew` is the number of growing modes at a state nearby. One that has become too slow to tell, as that between
        two distant clusters does, keeps that verdict.
        """
        shift = max(slow, self._survey(u, value, slow) if self._growth is None else self._growth)
        while True:
            self.linearise(u, value, slow, shift)
            values, vectors = self._all_copies(count, tolerance, NEUTRAL * slow, grew)
            growing = values[values.real > 0]
            self._growth = 3 * float(np.abs(growing).max(initial=0))
            if growing.real.max(initial=0) < shift / 2:
                break
            shift = max(self._growth, 2 * shift)
        if tolerance > EXACT and (np.abs(values.real) < 10 * tolerance * np.abs(shift - values)).any():
            return self.leading(u, value, slow, count, max(tolerance**2, EXACT), grew)
        surely, perhaps = (int((values.real > sign * NEUTRAL * slow).sum()) for sign in (1, -1))
        return Modes(values, vectors, min(max(grew, surely), perhaps))

    def null_space(self, vectors: Array) -> Array:
        """Return whole modes for those of the last state's `vectors` whose eigenvalue is 0."""
        system, _, u, scale = self._state
        ways = self._steady.invariants.translations(system.patch, u, scale)
        return self._null_vectors(np.concatenate([ways, vectors / scale]), 10 * EXACT)[len(ways) :] * scale

    def _survey(self, u: Array, value: float, slow: float) -> float:
        """Return a shift to the right of all growth. One near 0 would not see an eigenvalue that is far from it."""
        self.linearise(u, value, slow, slow)
        grid = self._steady.equation.grid
        reach = sum(4 / axis.spacing**2 for axis in grid.axes)
        local = float(largest(self._comm, self._derivative.stiffness().max()))
        shift = max(local, slow * reach * min(axis.high - axis.low for axis in grid.axes) ** 2 / 100)
        while shift > slow:
            self.linearise(u, value, slow, shift)
            values, _ = self._search(self._neutral(_GLANCE), 1, _GLANCE / _RUNG)
            if values.real.max(initial=0) > _GLANCE * shift:
                return 3 * float(np.abs(values[values.real > 0]).max())
            shift /= _RUNG
        return slow

    def _all_copies(self, count: int | None, tolerance: float, neutral: float, grew: int) -> tuple[Array, Array]:
        """One Krylov space holds only one mode of a multiple eigenvalue, so search again without those found."""
        known, values = self._neutral(tolerance), np.zeros(0, dtype=complex)
        wanted = count or max(grew, 1)
        while True:
            # The search is over when it finds nothing to the right of this.
            if count is None:
                edge = neutral if (values.real > -neutral).sum() >= grew else -neutral
            elif len(values) >= count:
                edge = np.sort(values.real)[-count] + 10 * tolerance * self._derivative.shift
            else:
                edge = -np.inf
            new, vectors = self._search(known, wanted, tolerance)
            values, known = np.append(values, new), np.concatenate([known, vectors])
            if (new.real <= edge).all():
                order = np.lexsort((-values.imag, -values.real))
                return values[order], known[len(known) - len(values) :][order] * self._state[3]
            growing = int((values.real > neutral).sum())
            wanted = 1 if count or (new.real <= neutral).any() or growing <= grew else growing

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

    def _search(self, known: Array, count: int, tolerance: float) -> tuple[Array, Array]:
        """Return some rightmost eigenvalues apart from the `known` vectors, with real vectors that span their modes."""
        library, derivative, (_, _, u, scale) = slepc(), self._derivative, self._state
        free = int(total(self._comm, derivative.evolving.sum())) - len(known)
        if free <= 0:
            return np.zeros(0, dtype=complex), known[:0]
        failures: list[SolverError] = []

        def invert(_: Any, vector: Any, result: Any) -> None:
            change = vector.getArray(readonly=True).reshape(u.shape) * scale
            try:
                change = change if failures else derivative.resolvent(change, tolerance / 4)
            except SolverError as failure:  # PETSc would print it, on every rank.
                failures.append(failure)
            result.setArray((change * derivative.evolving / (-derivative.shift * scale)).ravel())

        # Only the inverse of J - shift is ever applied, so the matrix is a stand-in that gives the sizes.
        mat, eps = (
            shell(self._comm, u.size, lambda vector, result: vector.copy(result)),
            library.EPS().create(self._comm),
        )
        vectors = [mat.createVecRight() for _ in range(len(known) + 1)]
        try:
            start = self._random.standard_normal(u.shape) * np.where(self._steady.logarithmic, np.sqrt(u / scale), 1)
            start *= derivative.evolving
            for vector, values in zip(vectors, [start, *known], strict=True):
                vector.setArray(values.ravel())
            eps.setOperators(mat)
            eps.setProblemType(library.EPS.ProblemType.NHEP)
            eps.setTarget(derivative.shift)
            eps.setWhichEigenpairs(library.EPS.Which.TARGET_REAL)
            width = min(2 * count + (6 if tolerance > EXACT else 16), free)
            eps.setDimensions(min(count, free), min(max(width, min(count, free) + 1), mat.getSize()[0]))
            eps.setTolerances(tolerance, _MOST_RESTARTS)
            eps.setInitialSpace(vectors[:1])
            eps.setDeflationSpace(vectors[1:])
            transform = eps.getST()
            transform.setType("sinvert")
            transform.setMatMode(library.ST.MatMode.SHELL)
            transform.getKSP().setType("preonly")
            transform.getKSP().getPC().setType("python")
            transform.getKSP().getPC().setPythonContext(SimpleNamespace(apply=invert))
            eps.solve()
            if failures:
                raise failures[0]
            if eps.getConverged() < min(count, free):
                raise SolverError(
                    "The eigenvalues did not converge. Ask for fewer, or check that the grid resolves the state. "
                    f"-{PREFIX}ksp_monitor shows the linear solver."
                )
            values, basis = np.array([eps.getEigenvalue(index) for index in range(eps.getConverged())], complex), []
            vectors += mat.createVecs()
            for index, value in enumerate(values):
                eps.getEigenvector(index, *vectors[-2:])
                basis.append(vectors[-1 if value.imag < 0 else -2].getArray().reshape(u.shape).copy())
            # The solver's error may split a double eigenvalue into a complex pair.
            values.imag[np.abs(values.imag) < 10 * tolerance * np.abs(derivative.shift - values)] = 0
            return values, np.array(basis)
        finally:
            for each in (eps, mat, *vectors):
                each.destroy()
            PETSc.garbage_cleanup(self._comm)

    def _check_tails(self, slow: float) -> None:
        """Far enough into a logarithmic entropy's tail, a cell that no force empties would pass for a neutral mode."""
        _, _, u, scale = self._state
        faint = self._steady.logarithmic & (u < FAINT * 1e-8 * scale) & self._derivative.evolving
        if largest(self._comm, faint.any() and (self._derivative.stiffness()[faint] < slow).any()):
            raise Unfit("it has a vacuum that no force acts in, where a logarithmic entropy loses its diffusion")
