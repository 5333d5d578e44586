"""The derivative of an implicit step's residual, weights * (density - old - dt * rate).

The assembled matrix couples neighbouring cells. It is exact but for the convolution and the second-order limiter;
`product` applies the whole derivative without a matrix.

A gradient energy would couple cells two apart, which ILU and multigrid handle badly. So its term of xi,
mu = -kappa Laplacian(density), is a further unknown in each cell, with rows that state that definition.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from parsat.mesh.exchange import largest
from parsat.runtime.parallel import PETSc
from parsat.solve.hierarchy import Level
from parsat.system import faces
from parsat.system.discretisation import Discretisation

Array = np.ndarray


class Jacobian:
    """All methods are collective, and refer to the state that the discretisation last evaluated."""

    def __init__(self, system: Discretisation) -> None:
        self._system, terms, blocks = system, system.terms, system.blocks
        self._kappa = terms.model.gradient
        self.unknowns = terms.species * (1 if self._kappa is None else 2)
        spacing = [axis.spacing for axis in reversed(terms.grid.axes)]
        self.level = Level(system.comm, blocks, self.unknowns, spacing, np.ones(blocks.count, dtype=np.float32))
        self.matrix = self.level.matrix.mat
        self.with_convolution = False
        self._curvature: Array | None = None  # Kept only for `product`.

    def linearise(self, dt: float, weights: Array, assemble: bool = True, smoothing: float = 0.0) -> None:
        system, terms, level = self._system, self._system.terms, self.level
        with terms.clock("matrix"):
            self._curvature = None
            self._dt, self._smoothing = dt, smoothing
            if assemble:
                self._diagonal = self._row_scales(dt, weights)
            self._reactions = [
                (part.cells, part.slopes(system.density, system.cells.scale, system.time)) for part in system.reacting
            ]
            if not assemble:
                return
            level.reset(self._diagonal)
            curvature, slopes = (
                self._hessian(),
                np.zeros((2, self.unknowns, self.unknowns, system.blocks.ghosted_count)),
            )
            factors = self._diagonal * np.where(np.arange(self.unknowns) < terms.species, dt, 1.0)
            for flux in system.all_fluxes:
                if flux in system.fluxes:
                    flux.slopes(curvature, not system.lagged, smoothing, slopes)
                elif self._kappa is None:
                    continue
                else:
                    slopes.fill(0)
                if self._kappa is not None:
                    coupling = slopes[:, : terms.species, terms.species :]
                    np.multiply.outer(self._kappa, flux.weight * flux.reciprocal, out=coupling[1])
                    np.negative(coupling[1], out=coupling[0])
                level.add_faces(flux.axis, slopes, factors * flux.reciprocal)
            for cells, slopes in self._reactions:
                level.add_cells(cells, slopes, -factors)
            level.assemble()

    def whole(self) -> Any:
        """Return the whole derivative as a PETSc matrix. Destroy it after use: one left to Python's exit crashes."""

        def mult(_matrix: Any, vector: Any, result: Any) -> None:
            change = vector.getArray(readonly=True).reshape(-1, self.unknowns)
            np.multiply(self.product(change), self._diagonal, out=result.getArray().reshape(change.shape))

        context = SimpleNamespace(mult=mult)
        return PETSc.Mat().createPython(self.matrix.getSizes(), context, comm=self._system.comm).setUp()

    def product(self, change: Array) -> Array:
        """Return the unweighted derivative times a change of the unknowns, with the shape (cell, unknown)."""
        system, species = self._system, self._system.terms.species
        with system.terms.clock("fluxes"):
            owned = change[:, :species].copy()
            density, xi = system.ghosts.spread(owned), np.empty_like(system.xi)
            if self._curvature is None:
                self._curvature = self._hessian()
            faces.multiply(self._curvature, density, xi)
            if self.with_convolution and (convolved := system.convolve(owned)) is not None:
                xi += system.spread_external(convolved / 2, system.scratch)
            if self._kappa is not None:
                xi += system.ghosts.spread(change[:, species:].copy(), system.scratch)
            rate = self._rate_change(density, xi)
            for cells, slopes in self._reactions:
                system.add_local(np.einsum("qpk,kq->pk", slopes, owned[cells]), cells, rate)
            rows = owned - self._dt * system.owned(rate)
            return (
                rows if self._kappa is None else np.hstack([rows, change[:, species:] - system.gradient_term(density)])
            )

    def convolution_share(self, convolved_change: Array) -> float:
        """Return the largest weighted residual that comes of leaving this change of the convolution out."""
        system = self._system
        rate = self._rate_change(np.zeros_like(system.xi), system.spread_external(convolved_change / 2))
        sizes = np.abs(system.owned(rate) * self._diagonal[: len(rate)]).max()
        return self._dt * float(largest(system.comm, sizes))

    def destroy(self) -> None:
        self.level.destroy()

    def _hessian(self) -> Array:
        cells, terms = self._system.cells, self._system.terms
        return terms.curvature(cells.density, cells.floor).reshape(terms.species, terms.species, -1)

    def _rate_change(self, density: Array, xi: Array) -> Array:
        system, rate = self._system, np.zeros_like(xi)
        for flux in system.fluxes:
            flux.change(density, xi, not system.lagged, self._smoothing, system.scratch)
            faces.subtract_divergence(system.scratch, flux.stride, flux.reciprocal, rate)
        return rate

    def _row_scales(self, dt: float, weights: Array) -> Array:
        """Scale the rows of mu by what an error in it does to the densities' rows."""
        if self._kappa is None:
            return weights
        system = self._system
        mobility = largest(system.comm, system.mobilities().max(axis=1))
        reach = dt * sum(2 * flux.reciprocal**2 for flux in system.all_fluxes)
        return np.concatenate([weights, np.maximum(reach * mobility, 1e-6) * weights])
