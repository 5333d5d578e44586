"""W * density by distributed FFTW transforms.

The blocks are put together as whole rows and transformed along x; the result is dealt out as whole columns and
transformed along the other axes, mixed with the kernels' transforms, and sent back the same way. The zeros that keep
a wall from wrapping round exist only in small buffers, so they are never stored or sent.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from parsat.mesh.blocks import Blocks, Box, cut, shape_of
from parsat.mesh.exchange import Redistribution
from parsat.mesh.grid import Grid
from parsat.runtime import libraries
from parsat.runtime.compiled import kernel
from parsat.runtime.parallel import MPI
from parsat.terms.kernel_matrix import Interaction

Array = np.ndarray
_BUFFER = 2**14  # Numbers in a buffer, so that it stays in the processor's cache.


def padded_length(cells: int, reach: int, periodic: bool) -> int:
    """Return a length that FFTW is quick at, and at which nothing wraps round unless it should."""
    if periodic:
        return cells
    least = cells + min(reach, cells - 1)
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 5, 7, 15, 25))


class Convolution:
    """The convolution on the cells of `blocks`. Creating, calling and destroying one are collective."""

    def __init__(self, interaction: Interaction, grid: Grid, blocks: Blocks) -> None:
        self._interaction, comm, species = interaction, grid.comm, len(interaction.which)
        shape = shape_of(blocks.whole)
        # The two ends of a long window on a periodic axis feel each other across the seam.
        self._reach = [
            cells - 1 if axis.periodic and axis.cells - far < cells < axis.cells else far
            for axis, cells, far in zip(grid.axes[::-1], shape, interaction.reach, strict=True)
        ]
        lengths = list(map(padded_length, shape, self._reach, blocks.periodic))
        boxes = [
            tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, blocks.whole, strict=True))
            for box in blocks.boxes
        ]
        if grid.dimension == 1:  # A single row.
            shape, lengths, boxes = (1, *shape), [1, *lengths], [(slice(0, 1), *box) for box in boxes]
        across = blocks.processes[-1]
        rows = [(*box[:-2], cut(box[-2].start, box[-2].stop, across)[rank % across]) for rank, box in enumerate(boxes)]
        each = slice(0, species)
        self._to_rows = Redistribution(
            comm, [(*box, each) for box in boxes], [(*box, slice(0, shape[-1]), each) for box in rows]
        )
        self._transform = _Transform(comm, species, rows, lengths)
        self._rows = None if self._to_rows.is_identity else np.empty(self._to_rows.shapes[1])
        self._row_shape = (-1, shape[-1], species)
        self._spectra = self._kernel_spectra(grid, shape, lengths)
        self._transform.allocate()

    def __call__(self, density: np.ndarray) -> np.ndarray:
        """Return the sum over q of W[p][q] * density_q, in the same shape (cell, species)."""
        result, transform = np.empty_like(density), self._transform
        source, target = (density, result) if self._rows is None else (self._rows, self._rows)
        self._to_rows.forward(density, source)
        transform.along_rows(source.reshape(self._row_shape))
        mixed = transform.mixed.view(float).reshape(len(transform.mixed), -1)
        for chunk, spectrum in transform.along_columns():
            first = chunk.start * math.prod(spectrum.shape[2:])
            _mix(
                spectrum.view(float).reshape(mixed.shape),
                self._spectra,
                first,
                self._interaction.which,
                self._interaction.strengths,
                mixed,
            )
            transform.back_along_columns(chunk)
        transform.back_along_rows(target.reshape(self._row_shape))
        self._to_rows.backward(result, target)
        return result

    def _kernel_spectra(self, grid: Grid, shape: tuple[int, ...], lengths: list[int]) -> np.ndarray:
        """Return the kernels' transforms on this rank's columns, with the shape (kernel, part, mode).

        The parts are the real and the imaginary one, which even kernels lack.
        """
        comm, interaction = grid.comm, self._interaction
        reach = [0] * (len(shape) - grid.dimension) + self._reach
        offsets = [(np.arange(length) + length // 2) % length - length // 2 for length in lengths]
        used = [np.abs(offset) <= min(far, cells - 1) for offset, far, cells in zip(offsets, reach, shape, strict=True)]
        rest: Box = tuple(slice(0, length) for length in lengths[1:-1])
        rows = [(part, *rest) for part in cut(0, lengths[0], comm.size)]
        transform = _Transform(comm, 1, rows, lengths)
        transform.allocate()
        mine = (*rows[comm.rank], slice(None))
        wanted = [offset[part][keep[part]] for offset, keep, part in zip(offsets, used, mine, strict=True)]
        places = np.ix_(*(keep[part] for keep, part in zip(used, mine, strict=True)))
        values = np.zeros((*shape_of(rows[comm.rank]), lengths[-1]))
        size = (transform.column_count, math.prod(lengths[:-1]))
        spectra = np.empty((len(interaction.kernels), 1 if interaction.even else 2, *size))
        for number, spectrum in enumerate(spectra):
            if all(map(len, wanted)):
                values[places] = interaction.sample(number, wanted[-grid.dimension :])
            transform.along_rows(values.reshape(-1, lengths[-1], 1))
            for chunk, part in transform.along_columns():
                modes = part.reshape(-1, size[1])[: chunk.stop - chunk.start]
                spectrum[:, chunk] = (modes.real, modes.imag)[: len(spectrum)]
        spectra *= grid.cell_volume / math.prod(lengths)
        return spectra.reshape(*spectra.shape[:2], math.prod(size))

    def destroy(self) -> None:
        self._to_rows.destroy()


class _Transform:
    """The stages of a real transform with zero padding, from each rank's `rows` to its columns and back.

    What goes to one rank lies together, as (row, species, column), because MPI moves such a piece much faster.
    """

    def __init__(self, comm: Any, species: int, rows: list[Box], lengths: list[int]) -> None:
        modes, counts = lengths[-1] // 2 + 1, np.array([math.prod(shape_of(box)) for box in rows])
        self._comm, self._edges = comm, np.array([0, *(part.stop for part in cut(0, modes, comm.size))])
        widths = np.diff(self._edges)
        self._row_count, self.column_count = int(counts[comm.rank]), int(widths[comm.rank])
        self._sizes = species * self._row_count * widths, species * counts * self.column_count
        padded = np.arange(math.prod(lengths[:-1])).reshape(lengths[:-1])
        self._places = np.concatenate([padded[box].ravel() for box in rows])  # Of each row, in a padded column.
        self._row_chunks = _chunks(self._row_count, species * modes)
        self._column_chunks = _chunks(self.column_count, species * padded.size)

        batch = (species, max(1, self._row_chunks[0].stop))
        self._line, self._line_back = (_zeros((*batch, lengths[-1]), float) for _ in range(2))
        self._modes = _zeros((*batch, modes), complex)
        self._forward_x = _plan("rfftn", self._line, self._modes)
        self._backward_x = _plan("irfftn", self._modes, self._line_back)

        size = (species, max(1, self._column_chunks[0].stop), *lengths[:-1])
        self._padded, self._spectrum, self.mixed = (_zeros(size, complex) for _ in range(3))
        self._forward = _plan("fftn", self._padded, self._spectrum)
        self._backward = _plan("ifftn", self.mixed, self._spectrum)

    def allocate(self) -> None:
        self._by_rows = np.empty(self._sizes[0].sum(), dtype=complex)
        self._by_columns = self._by_rows if self._comm.size == 1 else np.empty(self._sizes[1].sum(), dtype=complex)
        self._messages = [
            [array, (sizes.tolist(), (sizes.cumsum() - sizes).tolist()), MPI.C_DOUBLE_COMPLEX]
            for array, sizes in zip((self._by_rows, self._by_columns), self._sizes, strict=True)
        ]
        self._columns = self._by_columns.reshape(len(self._places), len(self._modes), self.column_count)

    def along_rows(self, rows: np.ndarray) -> None:
        """Take in an array of shape (row, x, species)."""
        for chunk in self._row_chunks:
            self._line[:, : chunk.stop - chunk.start, : rows.shape[1]] = rows[chunk].transpose(2, 0, 1)
            self._forward_x()
            _deal(self._modes, chunk.start, chunk.stop, self._row_count, self._edges, self._by_rows, False)
        if self._by_columns is not self._by_rows:
            self._comm.Alltoallv(*self._messages)

    def along_columns(self) -> Iterator[tuple[slice, np.ndarray]]:
        padded = self._padded.reshape(*self._padded.shape[:2], -1)
        for chunk in self._column_chunks:
            _turn(self._columns, chunk.start, chunk.stop, self._places, padded, False)
            self._forward()
            yield chunk, self._spectrum

    def back_along_columns(self, chunk: slice) -> None:
        self._backward()
        padded = self._spectrum.reshape(*self._spectrum.shape[:2], -1)
        _turn(self._columns, chunk.start, chunk.stop, self._places, padded, True)

    def back_along_rows(self, rows: np.ndarray) -> None:
        if self._by_columns is not self._by_rows:
            self._comm.Alltoallv(*self._messages[::-1])
        for chunk in self._row_chunks:
            _deal(self._modes, chunk.start, chunk.stop, self._row_count, self._edges, self._by_rows, True)
            self._backward_x()
            for p, line in enumerate(self._line_back):
                rows[chunk, :, p] = line[: chunk.stop - chunk.start, : rows.shape[1]]


def _zeros(shape: tuple[int, ...], kind: type) -> Array:
    return libraries.fftw().aligned(shape, dtype=np.dtype(kind), fill=0)


def _plan(name: str, source: Array, target: Array) -> Any:
    """Plan a transform along all axes but the first two. Those are merged, since MKL's FFTW takes only one."""
    fftw = libraries.fftw()
    source, target = (array.reshape(-1, *array.shape[2:]) for array in (source, target))
    shape, axes = max(source.shape[1:], target.shape[1:]), tuple(range(1, source.ndim))
    # Planning by timing would take longer than it saves, and differ from run to run.
    return getattr(fftw, name)(source, s=shape, axes=axes, flags=(fftw.FFTW_ESTIMATE,), output_array=target)


@kernel
def _deal(modes: Array, first: int, stop: int, rows: int, edges: Array, pieces: Array, back: bool) -> None:
    """Copy modes[species, row, column] into the piece of each rank, whose columns lie between `edges`, or back."""
    species = len(modes)
    for row in range(first, stop):
        for p in range(species):
            for rank in range(len(edges) - 1):
                line = modes[p, row - first, edges[rank] : edges[rank + 1]]
                piece = pieces[edges[rank] * rows * species + (row * species + p) * len(line) :]
                source, target = (piece, line) if back else (line, piece)
                for i in range(len(line)):
                    target[i] = source[i]


@kernel
def _turn(columns: Array, first: int, stop: int, places: Array, padded: Array, back: bool) -> None:
    """Copy columns[row, species, column] to padded[species, column, place of the row], or back."""
    at = np.uint64
    for row in range(len(places)):
        for p in range(len(padded)):
            for i in range(stop - first):
                if back:
                    columns[row, p, at(first + i)] = padded[p, i, at(places[row])]
                else:
                    padded[p, i, at(places[row])] = columns[row, p, at(first + i)]


def _chunks(count: int, size: int) -> list[slice]:
    """Cut `count` items of `size` numbers each into nearly equal chunks that fit in a buffer."""
    return cut(0, count, max(1, min(count, math.ceil(count * size / _BUFFER))))


@kernel
def _mix(
    density: np.ndarray, spectra: np.ndarray, first: int, which: np.ndarray, strengths: np.ndarray, out: np.ndarray
) -> None:
    """The transforms of the densities are pairs of a real and an imaginary part."""
    count, at = min(out.shape[1] // 2, spectra.shape[2] - first), np.uint64
    for p in range(len(out)):
        target = out[p]
        for q in range(len(out)):
            source, strength = density[q], strengths[p, q]
            real, imaginary = spectra[which[p, q], 0, first:], spectra[which[p, q], -1, first:]
            for i in range(count if strength or not q else 0):
                j, k, factor = at(2 * i), at(2 * i + 1), strength * real[i]
                target[j] = factor * source[j] + (target[j] if q else 0.0)
                target[k] = factor * source[k] + (target[k] if q else 0.0)
            for i in range(count if strength and spectra.shape[1] == 2 else 0):
                j, k, factor = at(2 * i), at(2 * i + 1), strength * imaginary[i]
                target[j] -= factor * source[k]
                target[k] += factor * source[j]
