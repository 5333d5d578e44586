"""BiCGStab with an incomplete factorisation by cells, applied together with the matrix (Eisenstat's trick).

Write this rank's rows as L + D + U + F: the couplings to earlier cells of its block, within a cell, to later cells,
and across the block's faces. With pivots P, and a bar for a product with P^-1 on the right, the system solved has the
matrix (1 + L-bar)^-1 A-bar (1 + U-bar)^-1. A product with it takes one sweep back and one forth, and reads each
coupling once. PETSc's ILU takes several times as long on the same stencil.

The pivots are those of modified ILU (Gustafsson, 1978): most of the fill in each column of (P + L) P^-1 (P + U) is
taken off its diagonal. The factors then nearly keep the mass, as the matrix does, which halves the iterations.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from parsat.mesh.exchange import total
from parsat.runtime.compiled import in_any_order, inlined, kernel, scratch
from parsat.runtime.parallel import PETSc
from parsat.solve import options
from parsat.solve.matrix import StencilMatrix

Array = np.ndarray
_CANCELLED = 1e-14  # A difference of squares says nothing below this part of them.
_LUMPED = 0.98  # All of the fill would keep each column's sum, but makes the pivots nearly singular.


class FusedILU:
    """The context of a KSP that solves with `matrix`, whose blocks must be at least 3 cells thick. Collective."""

    def __init__(self, comm: Any, matrix: StencilMatrix) -> None:
        self._comm, self._matrix, blocks, size = comm, matrix, matrix.blocks, matrix.unknowns
        self._layout = ((0,) * size, tuple(math.prod(blocks.shape[axis + 1 :]) for axis in range(len(blocks.shape))))
        self._near, self._rows, columns, self._far_places = matrix.split_at_faces()
        self._filling, self._watched = -1, any(name.startswith("ksp_monitor") for name in options.given())
        self._senders = np.unique(self._rows)
        self._lower = np.zeros(blocks.count * len(blocks.shape) * size**2)
        self._upper = np.zeros(blocks.count * (len(blocks.shape) + 1) * size**2)  # Then 2 - D-bar.
        self._inverses = np.empty(blocks.count * size**2)
        self._received = PETSc.Vec().createSeq(len(columns) * size, comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createBlock(size, columns.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        template = matrix.mat.createVecRight()
        self._scatter = PETSc.Scatter().create(template, wanted, self._received, None)
        for item in (wanted, template):
            item.destroy()

    def _refresh(self) -> None:
        matrix = self._matrix
        self._filling = matrix.fillings
        _factorise(*self._layout, matrix.values, matrix.starts, self._near, self._lower, self._upper, self._inverses)
        self._far = matrix.values[self._far_places].ravel()

    def solve(self, ksp: Any, wanted: Any, result: Any) -> None:
        """The norms are those of the residual after the forward sweep."""
        if self._filling != self._matrix.fillings:
            self._refresh()
        (reduction, least, _, most), residual = ksp.getTolerances(), wanted.getArray(readonly=True).copy()
        solution, swept = np.zeros(len(residual)), np.zeros(len(residual))
        with np.errstate(all="ignore"):  # A breakdown shows as NaN, on every rank.
            first = total(self._comm, _forward(*self._layout, self._lower, residual, swept, solution, solution))[0]
            aim = max(reduction**2 * first, least**2)
            for count, left in enumerate(self._iterates(result, residual, solution, swept, first, aim)):
                ksp.setIterationNumber(count)
                ksp.setResidualNorm(math.sqrt(left) if left >= 0 else math.inf)
                if self._watched:
                    self._finish(solution, result)
                    ksp.monitor(count, math.sqrt(left))
                if not (aim < left < math.inf and count < most):
                    break
        if left <= first < math.inf:
            self._finish(solution, result, swept, residual)
        else:
            result.zeroEntries()
        reasons = PETSc.KSP.ConvergedReason
        failure = reasons.DIVERGED_MAX_IT if left < math.inf else reasons.DIVERGED_NANORINF
        ksp.setConvergedReason(reasons.CONVERGED_RTOL if left <= aim < math.inf else failure)

    def view(self, _ksp: Any, viewer: Any) -> None:
        viewer.printfASCII("  BiCGStab, fused with ILU by cells on each rank's block (Eisenstat), so it needs no PC\n")

    def free(self) -> None:
        self._scatter.destroy()
        self._received.destroy()

    def _finish(self, solution: Array, result: Any, *spares: Array) -> None:
        swept, spare = spares or np.empty((2, len(solution)))
        _backward(*self._layout, self._upper, solution, swept, spare)
        _apply(self._layout[0], self._inverses, swept, result.getArray())

    def _iterates(
        self, spare: Any, residual: Array, solution: Array, swept: Array, left: Any, aim: float
    ) -> Iterator[float]:
        """Yield the square of the residual's norm, which is `left` at the start, and then after each iteration.

        Each norm follows from the dot products of the product before it, so an iteration has only two reductions.
        """
        yield left
        shadow, direction, image, second = residual.copy(), residual.copy(), *np.empty((2, len(residual)))
        while True:
            square, of_residual, of_shadow, left, rho = self._product(direction, image, residual, shadow, swept, spare)
            alpha = rho / of_shadow
            _advance(solution, residual, alpha, direction, image)
            if not (left := max(left - alpha * (2 * of_residual - alpha * square), _CANCELLED * left)) > aim:
                yield left
            square, of_residual, of_shadow, left, rest = self._product(residual, second, residual, shadow, swept, spare)
            omega = of_residual / square if square else 0.0
            _advance(solution, residual, omega, residual, second)
            yield max(left - omega * of_residual, _CANCELLED * left)
            _turn(direction, residual, image, (rest - omega * of_shadow) / rho * alpha / omega, omega)

    def _product(self, vector: Array, out: Array, residual: Array, shadow: Array, swept: Array, spare: Any) -> Array:
        """Multiply, and return the dot products that `_forward` does."""
        unknowns, senders = self._layout[0], self._senders
        _backward(*self._layout, self._upper, vector, swept, out)
        if len(senders):  # On every rank or on none.
            sent, each = spare.getArray(), np.arange(len(self._rows))
            sent.reshape(-1, len(unknowns))[senders] = 0
            _add_products(unknowns, self._inverses, senders, swept, senders, sent, senders)
            self._scatter.scatter(spare, self._received)
            _add_products(unknowns, self._far, each, self._received.getArray(), each, out, self._rows)
        return total(self._comm, _forward(*self._layout, self._lower, out, swept, residual, shadow))


# The arrays are flat and their indices unsigned, and the tuples' lengths are known to the compiler, so that the loops
# over a cell's unknowns and neighbours unroll into plain arithmetic.


@kernel
def _factorise(
    unknowns: tuple, strides: tuple, values: Array, starts: Array, near: Array, lower: Array, upper: Array,
    inverses: Array,
) -> None:  # fmt: skip
    size, axes, at = len(unknowns), len(strides), np.uint64
    area = size * size
    pivot, left, right, product = scratch(unknowns), scratch(unknowns), scratch(unknowns), scratch(unknowns)
    for c in range(len(near)):
        _read(size, values, starts, near, c, 0, pivot)
        for axis in range(axes):
            if near[c, 1 + 2 * axis] >= 0:
                earlier = c - strides[axis]
                _read(size, values, starts, near, c, 1 + 2 * axis, left)
                for k in range(area):
                    right[k] = inverses[at(earlier * area + k)]
                _multiply(size, left, right, product)
                for k in range(area):
                    lower[at((c * axes + axis) * area + k)] = product[k]
                for other in range(axes):
                    if other != axis and near[earlier, 2 + 2 * other] >= 0:
                        _read(size, values, starts, near, earlier + strides[other], 1 + 2 * other, product)
                        for k in range(area):
                            left[k] += _LUMPED * product[k]
                _multiply(size, left, right, product)
                _read(size, values, starts, near, earlier, 2 + 2 * axis, right)
                _multiply(size, product, right, left)
                for k in range(area):
                    pivot[k] -= left[k]
        _invert(size, pivot)
        _read(size, values, starts, near, c, 0, left)
        _multiply(size, left, pivot, product)
        for k in range(area):
            inverses[at(c * area + k)] = pivot[k]
            upper[at((c * (axes + 1) + axes) * area + k)] = 2 * (k % (size + 1) == 0) - product[k]
        for axis in range(axes):
            if near[c, 1 + 2 * axis] >= 0:
                earlier = c - strides[axis]
                _read(size, values, starts, near, earlier, 2 + 2 * axis, left)
                _multiply(size, left, pivot, product)
                for k in range(area):
                    upper[at((earlier * (axes + 1) + axis) * area + k)] = product[k]


@inlined
def _read(size: int, values: Array, starts: Array, near: Array, cell: int, neighbour: int, out: Any) -> None:
    at = np.uint64
    first = starts[0, at(cell)]
    corner, length = (first * size + near[at(cell), at(neighbour)]) * size, (starts[0, at(cell + 1)] - first) * size
    for p in range(size):
        for q in range(size):
            out[p * size + q] = values[at(corner + p * length + q)]


@in_any_order
def _multiply(size: int, left: Any, right: Any, out: Any) -> None:
    for p in range(size):
        for q in range(size):
            value = left[p * size] * right[q]
            for k in range(1, size):
                value += left[p * size + k] * right[k * size + q]
            out[p * size + q] = value


@inlined
def _invert(size: int, block: Any) -> None:
    """Gauss and Jordan, in place."""
    for k in range(size):
        reciprocal, block[k * size + k] = 1 / block[k * size + k], 1.0
        for q in range(size):
            block[k * size + q] *= reciprocal
        for p in range(size):
            if p != k:
                factor, block[p * size + k] = block[p * size + k], 0.0
                for q in range(size):
                    block[p * size + q] -= factor * block[k * size + q]


@kernel
def _backward(unknowns: tuple, strides: tuple, upper: Array, vector: Array, swept: Array, out: Array) -> None:
    """Set swept = (1 + U-bar)^-1 vector and out = vector + (D-bar - 2) swept."""
    size, axes, at = len(unknowns), len(strides), np.uint64
    last, cell, before = len(vector) // size - 1, scratch(unknowns), scratch(unknowns)
    for p in range(size):
        cell[p] = 0.0
    for c in range(last, -1, -1):
        for p in range(size):
            before[p], cell[p] = cell[p], vector[at(c * size + p)]
        for axis in range(axes - 1):
            _subtract(size, upper, c * (axes + 1) + axis, swept, min(c + strides[axis], last), cell)
        _subtract(size, upper, c * (axes + 1) + axes - 1, before, 0, cell)
        for p in range(size):
            swept[at(c * size + p)], before[p] = cell[p], vector[at(c * size + p)]
        _subtract(size, upper, c * (axes + 1) + axes, cell, 0, before)
        for p in range(size):
            out[at(c * size + p)] = before[p]


@kernel
def _forward(
    unknowns: tuple, strides: tuple, lower: Array, out: Array, swept: Array, residual: Array, shadow: Array
) -> tuple:
    """Set out = swept + (1 + L-bar)^-1 out, spoiling `swept`. Return the dot products of `out` with itself,
    with `residual` and with `shadow`, and those of `residual` with itself and with `shadow`."""
    size, axes, at = len(unknowns), len(strides), np.uint64
    square = of_residual = of_shadow = left = rho = 0.0
    cell, before = scratch(unknowns), scratch(unknowns)
    for p in range(size):
        cell[p] = 0.0
    for c in range(len(out) // size):
        for p in range(size):
            before[p], cell[p] = cell[p], out[at(c * size + p)]
        for axis in range(axes - 1):
            _subtract(size, lower, c * axes + axis, swept, max(c - strides[axis], 0), cell)
        _subtract(size, lower, c * axes + axes - 1, before, 0, cell)
        for p in range(size):
            i = at(c * size + p)
            result = cell[p] + swept[i]
            swept[i], out[i] = cell[p], result
            square += result * result
            of_residual += result * residual[i]
            of_shadow += result * shadow[i]
            left += residual[i] * residual[i]
            rho += residual[i] * shadow[i]
    return square, of_residual, of_shadow, left, rho


@in_any_order
def _subtract(size: int, blocks: Array, block: int, vector: Any, cell: int, out: Any) -> None:
    at = np.uint64
    for p in range(size):
        row = (block * size + p) * size
        value = blocks[at(row)] * vector[at(cell * size)]
        for q in range(1, size):
            value += blocks[at(row + q)] * vector[at(cell * size + q)]
        out[p] -= value


@kernel
def _add_products(
    unknowns: tuple, blocks: Array, which: Array, vector: Array, columns: Array, out: Array, rows: Array
) -> None:
    size, at = len(unknowns), np.uint64
    for k in range(len(rows)):
        for p in range(size):
            for q in range(size):
                entry = blocks[at((which[k] * size + p) * size + q)]
                out[at(rows[k] * size + p)] += entry * vector[at(columns[k] * size + q)]


@kernel
def _apply(unknowns: tuple, blocks: Array, vector: Array, out: Array) -> None:
    size, at = len(unknowns), np.uint64
    for c in range(len(out) // size):
        for p in range(size):
            value = 0.0
            for q in range(size):
                value += blocks[at((c * size + p) * size + q)] * vector[at(c * size + q)]
            out[at(c * size + p)] = value


@kernel
def _advance(solution: Array, residual: Array, length: float, direction: Array, image: Array) -> None:
    for i in range(len(solution)):
        solution[i] += length * direction[i]
    for i in range(len(solution)):
        residual[i] -= length * image[i]


@kernel
def _turn(direction: Array, residual: Array, image: Array, beta: float, omega: float) -> None:
    for i in range(len(direction)):
        direction[i] = residual[i] + beta * (direction[i] - omega * image[i])
