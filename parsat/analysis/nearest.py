"""The eigenvalues of J that are nearest to a shift, by SLEPc's Krylov-Schur method with shift and invert.

Vectors are flat, and hold this rank's cells. All but `slepc` is collective.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from parsat.analysis.derivative import shell
from parsat.errors import ParsatError, SolverError
from parsat.runtime.parallel import PETSc

Array = np.ndarray


def slepc() -> ModuleType:
    try:
        return import_module("slepc4py.SLEPc")
    except ImportError as error:
        raise ParsatError(f"Stability needs SLEPc, which did not load: {error}. Run `parsat doctor`.") from error


def krylov_schur(
    comm: Any, apply: Callable[[Array], Array], shift: float, known: Array, start: Array, count: int, width: int,
    restarts: int, tolerance: float,
) -> tuple[Array, Array]:  # fmt: skip
    """Return the eigenvalues that converge apart from the `known` vectors, and real vectors for them.

    `apply` is the inverse of I - J / shift. `count` are wanted, from a basis of `width` vectors.
    """
    library, size = slepc(), known.shape[1]
    failures: list[SolverError] = []

    def invert(_: Any, vector: Any, result: Any) -> None:
        change = vector.getArray(readonly=True)
        try:
            change = change if failures else apply(change)
        except SolverError as failure:  # PETSc would print it, on every rank.
            failures.append(failure)
        result.setArray(change / -shift)

    # Only the inverse of J - shift is ever applied, so the matrix is a stand-in that gives the sizes.
    mat, eps = shell(comm, size, lambda vector, result: vector.copy(result)), library.EPS().create(comm)
    vectors = [mat.createVecRight() for _ in range(len(known) + 1)]
    try:
        for vector, values in zip(vectors, [start, *known], strict=True):
            vector.setArray(values)
        eps.setOperators(mat)
        eps.setProblemType(library.EPS.ProblemType.NHEP)
        eps.setTarget(shift)
        eps.setWhichEigenpairs(library.EPS.Which.TARGET_MAGNITUDE)
        eps.setDimensions(count, min(max(width, count + 1), mat.getSize()[0]))
        eps.setTolerances(tolerance, restarts)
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
        values, basis = np.array([eps.getEigenvalue(index) for index in range(eps.getConverged())], complex), []
        vectors += mat.createVecs()
        for index, value in enumerate(values):
            eps.getEigenvector(index, *vectors[-2:])
            basis.append(vectors[-1 if value.imag < 0 else -2].getArray().copy())
        return values, np.array(basis)
    finally:
        for each in (eps, mat, *vectors):
            each.destroy()
        PETSc.garbage_cleanup(comm)
