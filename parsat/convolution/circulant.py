"""The periodic box in which a convolution on a window is a product of transforms, and the kernels' transforms there.

Zeros keep a wall from wrapping round. The modes along x at which every kernel is below round-off are left out, which
spares a smooth kernel most of the work and of the traffic. Where the window cuts such a kernel off, the box is made a
little longer, and its two ends are blended smoothly over offsets that no two cells have (Fourier continuation).
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from parsat.convolution.matrix import KernelMatrix
from parsat.convolution.transform import Transform
from parsat.errors import ParsatError
from parsat.mesh.blocks import cut
from parsat.mesh.exchange import largest, total
from parsat.runtime.parallel import collectively

Array = np.ndarray
_ROUND_OFF = 2 * np.finfo(float).eps  # Of a kernel's largest mode. The transform's own error is as large.
_ERF_END = 5.9  # Where erfc falls below round-off.
_BLEND = 10  # Cells in the blend, over the root of the window's. This balances the longer rows against the fewer modes.
_ROW_COST = 1 / 3  # The time for each point of the rows' length, over that for each mode.
_FEWEST_CELLS = 128  # Along x. With fewer, looking for modes to leave out costs more than it saves.
_MOST_GROWTH = 4  # A kernel that grows more than this over the blend would bring in its own round-off.
_CHUNK = 2**16  # Values sampled at a time.


def padded_length(cells: int, support: int, periodic: bool) -> int:
    """Return a length that FFTW is quick at, and at which nothing wraps round unless it should."""
    return cells if periodic else _quick(cells + min(support, cells - 1))


def _quick(least: int) -> int:
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 5, 7, 15, 25))


class _Axis(NamedTuple):
    """A periodic axis, and the offsets at which the kernels are laid on it, with their weights."""

    length: int
    offsets: Array
    weights: Array

    @classmethod
    def padded(cls, cells: int, support: int, periodic: bool) -> "_Axis":
        length, far = padded_length(cells, support, periodic), min(support, cells - 1)
        offsets = np.arange(-min(far, length // 2), min(far, (length - 1) // 2) + 1)
        return cls(length, offsets, np.ones(len(offsets)))

    @classmethod
    def continued(cls, cells: int) -> "_Axis":
        length = _quick(2 * cells + int(_BLEND * math.sqrt(cells)))
        offsets = np.arange(cells - length, length - cells + 1)
        along = (np.abs(offsets) - length / 2) / (length / 2 - cells + 1)
        return cls(length, offsets, np.array([math.erfc(_ERF_END * part) / 2 for part in along]))


class Circulant:
    """The box for a window of `shape`, which has at least two axes. Collective.

    Attributes:
        lengths: The box's sides, in array order.
        modes: How many modes along x matter.
    """

    def __init__(
        self, matrix: KernelMatrix, comm: Any, shape: list[int], support: list[int], periodic: list[bool]
    ) -> None:
        self._matrix, self._comm = matrix, comm
        *self._others, self._x = map(_Axis.padded, shape, support, periodic)
        self._rows = [axis.offsets for axis in self._others]
        self._rows[0] = self._rows[0][cut(0, len(self._rows[0]), comm.size)[comm.rank]]
        self.modes = self._x.length // 2 + 1
        if shape[-1] >= _FEWEST_CELLS and math.prod(shape[:-1]) > 1:
            cut_off = support[-1] >= shape[-1] - 1 and not periodic[-1]
            self._narrow(_Axis.continued(shape[-1]) if cut_off else self._x, shape[-1])
        self.lengths = [axis.length for axis in (*self._others, self._x)]

    def spectra(self) -> Array:
        """Return the transforms on this rank's columns, over the size of the box, as (kernel, part, mode).

        The parts are the real and the imaginary one, which even kernels lack.
        """
        places = np.ix_(*(axis.offsets % axis.length for axis in self._others))
        row_count = math.prod(map(len, self._rows))
        flat = np.ravel_multi_index(places, self.lengths[:-1]).ravel()
        transform = Transform(self._comm, 1, row_count, flat, self.lengths, self.modes)
        size = (transform.column_count, math.prod(self.lengths[:-1]))
        spectra = np.empty((len(self._matrix.kernels), 1 if self._matrix.even else 2, *size))
        rows = np.empty((row_count, self._x.length, 1))
        for number, spectrum in enumerate(spectra):
            for part, values in self._laid(number, self._rows, self._x):
                rows[part, :, 0] = values
            transform.along_rows(rows)
            for chunk in transform.along_columns():
                modes = transform.spectrum[0, : chunk.stop - chunk.start]
                spectrum[:, chunk] = (modes.real, modes.imag)[: len(spectrum)]
        transform.destroy()
        spectra /= math.prod(self.lengths)
        return spectra.reshape(*spectra.shape[:2], math.prod(size))

    def _narrow(self, x: _Axis, cells: int) -> None:
        """Take the axis `x` with just the modes that matter, if that saves time. The middle row is a quick trial."""
        for rows in ([np.zeros(1, dtype=int)] * len(self._rows), self._rows):
            modes = self._bandwidth(rows, x, cells)
            if modes + _ROW_COST * x.length >= self.modes + _ROW_COST * self._x.length:
                return
        self._x, self.modes = x, modes

    def _bandwidth(self, rows: list[Array], x: _Axis, cells: int) -> int:
        """Return how many modes along x matter. A sum over the rows bounds the whole transform."""
        count, every = len(self._matrix.kernels), x.length // 2 + 1
        bounds, peaks = np.zeros((count, every)), np.zeros((2, count))
        real = np.minimum(np.arange(x.length), x.length - np.arange(x.length)) < cells
        try:
            with collectively(self._comm):
                for number in range(count):
                    for _, values in self._laid(number, rows, x):
                        bounds[number] += np.abs(np.fft.rfft(values)).sum(axis=0)
                        sizes = np.abs(values).max(axis=0)
                        peaks[:, number] = np.maximum(peaks[:, number], (sizes[real].max(), sizes.max()))
        except ParsatError:  # A kernel need not be defined beyond the box.
            return every
        bounds, peaks = total(self._comm, bounds), largest(self._comm, peaks)
        matters = (bounds > _ROUND_OFF * bounds.max(axis=1, keepdims=True)).any(axis=0)
        needed = np.flatnonzero(matters).max(initial=0) + 1 if (peaks[1] <= _MOST_GROWTH * peaks[0]).all() else every
        return int(largest(self._comm, needed))  # Sums may differ between the ranks in their last digit.

    def _laid(self, number: int, rows: list[Array], x: _Axis) -> Iterator[tuple[slice, Array]]:
        """Yield a few of the rows at a time, with a kernel's values as they lie on the periodic axis `x`."""
        inner, behind = math.prod(map(len, rows[1:])), -x.offsets[0]
        step = max(1, _CHUNK // (inner * x.length))
        for start in range(0, len(rows[0]), step):
            offsets = [rows[0][start : start + step], *rows[1:], x.offsets][-len(self._matrix.support) :]
            sampled = self._matrix.sample(number, offsets).reshape(-1, len(x.offsets)) * x.weights
            values = np.zeros((len(sampled), x.length))
            values[:, : len(x.offsets) - behind] = sampled[:, behind:]
            values[:, x.length - behind :] += sampled[:, :behind]
            yield slice(start * inner, start * inner + len(values)), values
