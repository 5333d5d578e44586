"""The matrix W as a few distinct kernels with their strengths, and what a scan of their values shows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy

from parsat.convolution.radial import enclosed
from parsat.convolution.traps import unresolved
from parsat.convolution.weights import normalised
from parsat.formula.evaluation import evaluate
from parsat.mesh.blocks import cut
from parsat.mesh.exchange import largest
from parsat.mesh.grid import Grid
from parsat.model.entries import Entry
from parsat.model.model import Model
from parsat.runtime.parallel import collectively
from parsat.sampling.values import sample_kernel

Matrix = Sequence[Sequence[tuple[Entry, str]]]
_NEGLIGIBLE = 1e-17  # Of a kernel's largest value: below the round-off of the transform.
_ROUND_OFF = 1e-12
_CHUNK = 2**16


class KernelMatrix:
    """W[p][q] = strengths[p, q] * kernel number which[p, q]. Creating one is collective.

    It is the model's interaction, or else a `matrix` of any shape, whose entries come with their names.

    Attributes:
        support: The largest offset along each axis, in cells and in array order, at which any kernel matters.
        even: Whether every kernel has W(x) = W(-x), so that its transform is real.
        masses: In place of those two on a radial grid, each kernel's integrals within many distances.
        one_way: A pair with W[p][q](x) != W[q][p](-x), if there is one.
    """

    def __init__(self, model: Model, grid: Grid, average: bool, matrix: Matrix | None = None) -> None:
        self._model, self._grid, self._average = model, grid, average
        matrix = matrix or [
            [(entry, "interaction" + f"[{p}][{q}]" * (len(row) > 1)) for q, entry in enumerate(row)]
            for p, row in enumerate(model.interaction or ())
        ]
        size = len(matrix), len(matrix[0])
        self.kernels: list[Entry] = []
        self._names: list[str] = []
        self.which, self.strengths = np.zeros(size, dtype=np.int64), np.zeros(size)
        for p, q in np.ndindex(*size):
            strength, shape = self._factor(matrix[p][q][0])
            if strength != 0:
                if shape not in self.kernels:
                    self.kernels.append(shape)
                    self._names.append(matrix[p][q][1])
                self.which[p, q], self.strengths[p, q] = self.kernels.index(shape), strength
        named = list(zip(self.kernels, self._names, strict=True))
        self.one_way: tuple[int, ...] | None = None
        if named and grid.radial:
            self.masses = [enclosed(shape, grid, model.values, name) for shape, name in named]
            pairs = (self.strengths[..., None] * np.array(self.masses)[self.which])[: min(size), : min(size)]
            self._compare(np.abs(pairs - pairs.swapaxes(0, 1)).max(axis=2), np.abs(pairs).max(axis=2))
        elif named:
            self._weighted = [normalised(shape, grid, model.values, average, name) for shape, name in named]
            self._scan()

    @cached_property
    def warnings(self) -> list[str]:
        """A text for each kernel that the grid does not resolve."""
        kernels = zip(self.kernels, self._names, strict=True)
        return [text for shape, name in kernels for text in unresolved(shape, name, self._grid, self._model.values)]

    def sample(self, number: int, offsets: Sequence[np.ndarray]) -> np.ndarray:
        """Return a kernel on a product of offsets in cells. On a periodic axis it takes the nearest image."""
        axes = self._grid.axes[::-1]
        nearest, ties = [], []
        for index, (offset, axis) in enumerate(zip(offsets, axes, strict=True)):
            if axis.periodic:
                offset = (offset + (axis.cells - 1) // 2) % axis.cells - (axis.cells - 1) // 2  # noqa: PLW2901
                if (tied := np.flatnonzero(2 * offset == axis.cells)).size:
                    ties.append((index, tied))
                    offset = np.append(offset, -offset[tied[0]])  # noqa: PLW2901
            nearest.append(offset)
        kernel, numbers = self._weighted[number]
        values = sample_kernel(kernel, self._grid, nearest, numbers, what=self._names[number], average=self._average)
        for index, tied in ties:  # Half a period away two images are equally near, and their mean keeps W's symmetry.
            along = np.moveaxis(values, index, 0)
            along[tied] = (along[tied] + along[-1]) / 2
        return values[tuple(slice(len(offset)) for offset in offsets)]

    def _factor(self, entry: Entry) -> tuple[float, Entry]:
        if not isinstance(entry, sympy.Expr):
            return 1.0, entry
        factors = sympy.Mul.make_args(entry)
        constant = [factor for factor in factors if factor.free_symbols <= set(self._model.values)]
        strength = float(evaluate(sympy.Mul(*constant), self._model.values))
        if not np.isfinite(strength):
            return 1.0, entry  # Sampling then reports it.
        return strength, sympy.Mul(*(factor for factor in factors if factor not in constant))

    def _scan(self) -> None:
        """Each rank takes its share of half the offsets, and their opposites."""
        grid, count = self._grid, len(self.kernels)
        farthest = [axis.cells // 2 if axis.periodic else axis.cells - 1 for axis in reversed(grid.axes)]
        rest = [np.arange(-far, far + 1) for far in farthest[1:]]
        mine = cut(0, farthest[0] + 1, grid.comm.size)[grid.comm.rank]
        rows = max(1, _CHUNK // int(np.prod([len(offsets) for offsets in rest])))
        profiles = np.zeros((grid.dimension, count, max(farthest) + 1))  # The largest value at each distance.
        square = min(self.which.shape)
        odd, mismatch = np.zeros(count), np.zeros((square, square))
        with collectively(grid.comm):
            for start in range(mine.start, mine.stop, rows):
                offsets = [np.arange(start, min(start + rows, mine.stop)), *rest]
                ahead = np.array([self.sample(k, offsets) for k in range(count)])
                behind = np.array([self.sample(k, [-offset for offset in offsets]) for k in range(count)])
                odd = np.maximum(odd, np.abs(ahead - behind).reshape(count, -1).max(axis=1))
                for p, q in np.ndindex(square, square):
                    there = self.strengths[p, q] * ahead[self.which[p, q]]
                    back = self.strengths[q, p] * behind[self.which[q, p]]
                    mismatch[p, q] = max(mismatch[p, q], np.abs(there - back).max())
                size = np.maximum(np.abs(ahead), np.abs(behind))
                for axis, offset in enumerate(offsets):
                    peaks = size.max(axis=tuple(other + 1 for other in range(grid.dimension) if other != axis))
                    np.maximum.at(profiles[axis].T, np.abs(offset), peaks.T)
        profiles, odd, mismatch = (largest(grid.comm, values) for values in (profiles, odd, mismatch))
        peaks = profiles.max(axis=(0, 2))
        matters = (profiles > _NEGLIGIBLE * peaks[:, None]).any(axis=1)
        self.support = [int(np.flatnonzero(along).max(initial=0)) for along in matters]
        self.even = bool((odd <= 1e-15 * peaks).all())
        self._compare(mismatch, (np.abs(self.strengths) * peaks[self.which])[:square, :square])

    def _compare(self, mismatch: np.ndarray, sizes: np.ndarray) -> None:
        unequal = np.argwhere(mismatch > _ROUND_OFF * np.maximum(sizes, sizes.T))
        self.one_way = tuple(map(int, unequal[0])) if len(unequal) else None
