"""The distributed Fourier transform of real fields that are padded with zeros.

Each rank transforms whole rows along x. The modes are then dealt out as whole columns, and transformed along the other
axes. The zeros exist only in small buffers, so they are never stored or sent.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from parsat.mesh.blocks import cut, shape_of
from parsat.mesh.exchange import Redistribution
from parsat.runtime import libraries
from parsat.runtime.compiled import kernel
from parsat.runtime.parallel import MPI, row_and_column

Array = np.ndarray
MOST_PARTNERS = 16  # With more ranks, a message to each costs more than sending the data twice.
_BUFFER = 2**13  # Complex numbers in a buffer, so that three stay in the processor's cache.
_FEWEST_PAIRS = 8  # Of rows in a buffer. With fewer, turning them into columns waits for memory.
_LINE = 4  # Complex numbers in a cache line.


class Transposition(Redistribution):
    """Passes a matrix between ranks that each hold some columns, and ranks that each hold some rows. Collective."""

    def __init__(self, comm: Any, heights: Sequence[int], widths: Sequence[int], item: Any = MPI.DOUBLE) -> None:
        rows, columns = ([slice(*ends) for ends in pairwise(accumulate(each, initial=0))] for each in (heights, widths))
        by_columns = [(slice(0, sum(heights)), part) for part in columns]
        by_rows = [(part, slice(0, sum(widths))) for part in rows]
        super().__init__(comm, by_columns, by_rows, item)


def team_sizes(ranks: int) -> tuple[int, ...]:
    """Return the sizes of the teams through which a rank reaches all others in few messages.

    They are its row and its column in a nearly square table of the ranks. A row's ranks mostly share a node.
    """
    rows = max(count for count in range(1, math.isqrt(ranks) + 1) if ranks % count == 0)
    return (ranks,) if ranks <= MOST_PARTNERS or rows == 1 else (ranks // rows, rows)


class Transform:
    """Transforms `fields` fields on a periodic box of `lengths`, and keeps the first `modes` along x. Collective.

    `places` says where each row that is not zero lies in a flat column of the box, in the order of the ranks. This
    rank holds `row_count` of them. As in FFTW, going there and back multiplies by the size of the box.
    Transforms with the same `most` fields have the same chunks.
    """

    def __init__(
        self, comm: Any, fields: int, row_count: int, places: Array, lengths: list[int], modes: int, most: int = 0
    ) -> None:
        self._places, self._stages = places.astype(np.uint64), []
        self._by_rows = array = np.empty((modes, fields, row_count), dtype=complex)
        sizes = team_sizes(comm.size)
        for team in row_and_column(comm, sizes[0])[: len(sizes)]:
            counts, widths = shape_of(tuple(cut(0, len(array), team.size))), team.allgather(array.shape[2])
            stage = Transposition(team, [fields * count for count in counts], widths, MPI.C_DOUBLE_COMPLEX)
            source = array
            array = source if team.size == 1 else np.empty((counts[team.rank], fields, sum(widths)), dtype=complex)
            self._stages.append((stage, source, array))
        self._by_columns, self.column_count = array, len(array)

        self._pairs = _chunks((row_count + 1) // 2, fields * lengths[-1], least=_FEWEST_PAIRS)
        self._line, self._line_out, self._line_back = _buffers(self._pairs, fields, lengths[-1:])
        self._forward_x = _plan("fftn", self._line, self._line_out)
        self._backward_x = _plan("ifftn", self._line_back, self._line_out)

        self._columns = _chunks(self.column_count, (most or fields) * math.prod(lengths[:-1]))
        buffers = _buffers(self._columns, fields, lengths[:-1])
        self._forward, self._backward = _plan("fftn", *buffers[:2]), _plan("ifftn", buffers[2], buffers[1])
        self._padded, self.spectrum, self.mixed = (buffer.reshape(*buffer.shape[:2], -1) for buffer in buffers)

    def along_rows(self, rows: Array) -> None:
        """Take in this rank's rows, of shape (row, x, field)."""
        for pairs in self._pairs:
            _pair(rows, pairs.start, pairs.stop, self._line)
            self._forward_x()
            _separate(self._line_out, pairs.start, pairs.stop, self._by_rows)
        for stage, source, target in self._stages:
            stage.forward(source, target)

    def along_columns(self) -> Iterator[slice]:
        """Yield each chunk of this rank's columns when its transform is in `spectrum`, as (field, column, mode)."""
        for chunk in self._columns:
            _pad(self._by_columns, chunk.start, chunk.stop, self._places, self._padded)
            self._forward()
            yield chunk

    def back_along_columns(self, chunk: slice) -> None:
        """Take in the chunk's new transform from `mixed`."""
        self._backward()
        _crop(self.spectrum, chunk.start, chunk.stop, self._places, self._by_columns)

    def back_along_rows(self, rows: Array) -> None:
        for stage, source, target in reversed(self._stages):
            stage.backward(source, target)
        for pairs in self._pairs:
            _combine(self._by_rows, pairs.start, pairs.stop, self._line_back)
            self._backward_x()
            _unpair(self._line_out, pairs.start, pairs.stop, rows)

    def destroy(self) -> None:
        for stage, _, _ in self._stages:
            stage.destroy()


def _chunks(count: int, size: int, least: int = 1) -> list[slice]:
    """Cut `count` items of `size` numbers each into nearly equal chunks that fit in a buffer."""
    return cut(0, count, math.ceil(count / max(least, _BUFFER // size))) if count else []


def _buffers(chunks: list[slice], fields: int, lengths: list[int]) -> list[Array]:
    shape = (fields, chunks[0].stop if chunks else 1, *lengths)
    return [libraries.fftw().aligned(shape, dtype="D", fill=0) for _ in range(3)]


def _plan(name: str, source: Array, target: Array) -> Any:
    """Plan a transform along all axes but the first two. Those are merged, since MKL's FFTW takes only one."""
    fftw = libraries.fftw()
    source, target = (array.reshape(-1, *array.shape[2:]) for array in (source, target))
    # Planning by timing would take longer than it saves, and differ from run to run.
    flags = (fftw.FFTW_ESTIMATE,)
    return getattr(fftw, name)(source, axes=tuple(range(1, source.ndim)), flags=flags, output_array=target)


# FFTW's complex transforms are the quickest, so two real rows a and b of one field go through as z = a + i b.
# An odd last row is paired with itself. The indices are unsigned, which spares Numba a test for negative ones.


@kernel
def _pair(rows: Array, first: int, stop: int, line: Array) -> None:
    for j in range(first, stop):
        a, b = rows[2 * j], rows[min(2 * j + 1, len(rows) - 1)]
        for p in range(len(line)):
            z = line[p, j - first]
            for i in range(len(a)):
                z[i] = complex(a[i, p], b[i, p])


@kernel
def _unpair(line: Array, first: int, stop: int, rows: Array) -> None:
    for j in range(first, stop):
        a, b = rows[2 * j], rows[min(2 * j + 1, len(rows) - 1)]
        for p in range(len(line)):
            z = line[p, j - first]
            for i in range(len(a)):
                a[i, p], b[i, p] = z[i].real, z[i].imag


@kernel
def _separate(line: Array, first: int, stop: int, modes: Array) -> None:
    """A(k) = (Z(k) + conj Z(-k)) / 2 and B(k) = (Z(k) - conj Z(-k)) / 2i, into modes[k, field, row]."""
    at, length, last = np.uint64, line.shape[2], modes.shape[2] - 1
    for p in range(len(line)):
        for start in range(0, len(modes), _LINE):
            for j in range(first, stop):
                z, a, b = line[p, at(j - first)], at(2 * j), at(min(2 * j + 1, last))
                for k in range(start, min(start + _LINE, len(modes))):
                    ahead, behind = z[at(k)], z[at(length - k if k else 0)]
                    modes[at(k), p, a] = complex(0.5 * (ahead.real + behind.real), 0.5 * (ahead.imag - behind.imag))
                    modes[at(k), p, b] = complex(0.5 * (ahead.imag + behind.imag), 0.5 * (behind.real - ahead.real))


@kernel
def _combine(modes: Array, first: int, stop: int, line: Array) -> None:
    """Z(k) = A(k) + i B(k), and Z(-k) = conj A(k) + i conj B(k)."""
    at, length, last = np.uint64, line.shape[2], modes.shape[2] - 1
    for p in range(len(line)):
        for start in range(0, len(modes), _LINE):
            for j in range(first, stop):
                z, row, partner = line[p, at(j - first)], at(2 * j), at(min(2 * j + 1, last))
                for k in range(start, min(start + _LINE, len(modes))):
                    a, b = modes[at(k), p, row], modes[at(k), p, partner]
                    z[at(k)] = complex(a.real - b.imag, a.imag + b.real)
                    z[at(length - k if k else 0)] = complex(a.real + b.imag, b.real - a.imag)


@kernel
def _pad(columns: Array, first: int, stop: int, places: Array, padded: Array) -> None:
    for k in range(first, stop):
        for p in range(len(padded)):
            source, target = columns[k, p], padded[p, k - first]
            for row in range(len(places)):
                target[places[row]] = source[row]


@kernel
def _crop(padded: Array, first: int, stop: int, places: Array, columns: Array) -> None:
    for k in range(first, stop):
        for p in range(len(padded)):
            source, target = padded[p, k - first], columns[k, p]
            for row in range(len(places)):
                target[row] = source[places[row]]
