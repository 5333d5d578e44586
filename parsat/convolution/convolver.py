"""W * density: the blocks are put together as whole rows, transformed, mixed with the kernels, and sent back."""

import math
from itertools import product

import numpy as np

from parsat.convolution.circulant import Circulant
from parsat.convolution.matrix import KernelMatrix
from parsat.convolution.transform import Transform, Transposition
from parsat.mesh.blocks import Blocks, cut, shape_of
from parsat.mesh.grid import Grid
from parsat.runtime.compiled import kernel
from parsat.runtime.parallel import row_and_column

Array = np.ndarray


class Convolver:
    """The convolution on the cells of `blocks`. Creating, calling and destroying one are collective."""

    def __init__(self, kernels: KernelMatrix, grid: Grid, blocks: Blocks) -> None:
        comm, self._sizes, shape = grid.comm, kernels.which.shape, list(shape_of(blocks.whole))
        # As tuples, so that `_mix` is compiled for this number of species.
        self._which = tuple(map(tuple, kernels.which.tolist()))
        self._strengths = tuple(map(tuple, (grid.cell_volume * kernels.strengths).tolist()))
        # The two ends of a long window on a periodic axis feel each other across the seam.
        support = [
            cells - 1 if axis.periodic and axis.cells - far < cells < axis.cells else far
            for axis, cells, far in zip(grid.axes[::-1], shape, kernels.support, strict=True)
        ]
        periodic = list(blocks.periodic)
        cuts = [[np.arange(part.start, part.stop) - parts[0].start for part in parts] for parts in blocks.cuts]
        if grid.dimension == 1:  # A single row.
            shape, support, periodic, cuts = [1, *shape], [0, *support], [False, *periodic], [[np.arange(1)], *cuts]
        circulant = Circulant(kernels, comm, shape, support, periodic)
        self._spectra = circulant.spectra()

        across = blocks.processes[-1]  # The ranks side by side along x share out the rows of their blocks.
        beside = row_and_column(comm, across)[0]
        heights = shape_of(tuple(cut(0, math.prod(blocks.shape[:-1]), across)))
        self._row_shape = (heights[beside.rank], shape[-1])
        places = [np.ravel_multi_index(np.ix_(*box), circulant.lengths[:-1]).ravel() for box in product(*cuts[:-1])]
        layout = self._row_shape[0], np.concatenate(places), circulant.lengths, circulant.modes, max(self._sizes)
        self._ways = {  # There and back are one way, unless the results outnumber the inputs.
            count: (
                Transposition(beside, heights, [count * len(part) for part in cuts[-1]]),
                np.empty((*self._row_shape, count)) if across > 1 else None,
                Transform(comm, count, *layout),
            )
            for count in dict.fromkeys(self._sizes)
        }

    def __call__(self, density: Array) -> Array:
        """Return the sum over q of W[p][q] * density_q, as (cell, p) from (cell, q)."""
        result = np.empty((len(density), self._sizes[0]))
        (from_rows, target, back), (to_rows, source, there) = (self._ways[count] for count in self._sizes)
        if source is None or target is None:
            source, target = density, result
        to_rows.forward(density, source)
        there.along_rows(source.reshape(*self._row_shape, self._sizes[1]))
        spectrum, mixed = (part.view(float).reshape(len(part), -1) for part in (there.spectrum, back.mixed))
        for chunk in there.along_columns():
            first = chunk.start * there.spectrum.shape[2]
            _mix(spectrum, self._spectra, first, self._which, self._strengths, mixed)
            back.back_along_columns(chunk)
        back.back_along_rows(target.reshape(*self._row_shape, self._sizes[0]))
        from_rows.backward(result, target)
        return result

    def destroy(self) -> None:
        for transposition, _, transform in self._ways.values():
            transform.destroy()
            transposition.destroy()


@kernel
def _mix(density: Array, spectra: Array, first: int, which: tuple, strengths: tuple, out: Array) -> None:
    """The transforms of the densities are pairs of a real and an imaginary part."""
    count, at = min(out.shape[1] // 2, spectra.shape[2] - first), np.uint64
    for p in range(len(which)):
        target, kernels, factors = out[p], which[p], strengths[p]
        for i in range(count):
            j, k, real, imaginary = at(2 * i), at(2 * i + 1), 0.0, 0.0
            for q in range(len(kernels)):
                factor = factors[q] * spectra[at(kernels[q]), 0, at(first + i)]
                real, imaginary = real + factor * density[q, j], imaginary + factor * density[q, k]
            target[j], target[k] = real, imaginary
        for i in range(count if spectra.shape[1] == 2 else 0):
            j, k = at(2 * i), at(2 * i + 1)
            for q in range(len(kernels)):
                factor = factors[q] * spectra[at(kernels[q]), 1, at(first + i)]
                target[j] -= factor * density[q, k]
                target[k] += factor * density[q, j]
