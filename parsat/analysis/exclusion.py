"""Shows that a region holds no eigenvalue of J, or finds those that it holds.

An eigensolver stops when some eigenvalues have converged, and cannot say what it has passed over. Arnoldi's method can.
Its newest vector is p(T) v, for the operator T, the start v and a polynomial p whose roots are the Ritz values. If
T has the eigenvalue z with the left eigenvector y, and all three vectors have the length 1, then

    |y . v| <= 1 / |p(z)|.

So where |p| is large, an eigenvalue would need a mode that a random start all but lacks. That holds for any T,
and through the restarts of Stewart's Krylov-Schur method, whose discarded Ritz values stay roots of p.
Here T is the inverse of I - J / shift. Vectors are flat, and hold this rank's cells.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from parsat.mesh.exchange import total

Array = np.ndarray
# The least part of a mode that a start is taken to hold, relative to the usual one. The chance of less is its square: a
# complex mode has two parts, and a real one that one search could miss is on the border of another.
_SHARE = 1e-2
_WIDTH = 60  # Vectors before a restart, which keeps half of them.
_MOST_STEPS = 4000
_LOOK = 3  # Steps between looks at the Ritz values, each of which costs about as much as a step.
_SAMPLES = 16  # Along each side of a region.


class Region(NamedTuple):
    """The rates to the right of `edge`, at distances from `near` to `far` from it. `shift` is one of them."""

    shift: float
    edge: float
    near: float
    far: float
    real: bool  # Whether only real eigenvalues can occur, which are quicker to exclude.

    def rates(self, ritz: Array) -> Array:
        """Return the eigenvalues of J for those of T."""
        return self.shift * (1 - 1 / np.where(ritz == 0, 1e-100, ritz))

    def outline(self) -> Array:
        """Return eigenvalues of T along the upper half of the boundary."""
        if self.real:
            return self._ritz(np.array([self.near, self.far]))
        arc = np.exp(0.5j * np.pi * np.linspace(0, 1, _SAMPLES))
        line = 1j * np.geomspace(self.near or 1e-4 * self.far, self.far, _SAMPLES)
        return self._ritz(np.concatenate([self.near * arc, line, self.far * arc]))

    def nearest(self, ritz: Array) -> Array:
        """Return eigenvalues of T, each moved into the region unless it is there."""
        offsets = self.rates(ritz) - self.edge
        moved = np.maximum(offsets.real, 0) + 1j * offsets.imag
        moved = np.clip(np.abs(moved), self.near, self.far) * np.exp(1j * np.angle(moved))
        inside = (offsets.real > 0) & (self.near <= np.abs(offsets)) & (np.abs(offsets) <= self.far)
        return np.where(inside, ritz, self._ritz(moved))

    def remoteness(self, ritz: Array) -> Array:
        """Return how far eigenvalues of T are from the region. Within it, that is negative, and least at the shift."""
        gaps = np.abs(self.nearest(ritz) - ritz)
        return np.where(gaps > 0, gaps, -np.abs(ritz - self._ritz(0) / 2))

    def _ritz(self, offsets: Any) -> Array:
        return self.shift / (self.shift - self.edge - offsets)


class Finding(NamedTuple):
    values: Array  # Eigenvalues in the region, which may hold more. Empty if none was found.
    vectors: Array  # With the known ones, they span an invariant subspace.
    last: bool = False  # Whether all beyond the region, to the right of its edge, is empty too.
    suspect: complex | None = None  # Where an eigenvalue was neither found nor excluded.


def orthonormal(comm: Any, basis: Array, vector: Array) -> tuple[Array, Array]:
    """Return the unit vector that an orthonormal basis lacks for `vector`, and its parts along all. Collective."""
    parts = np.zeros(len(basis))
    for _ in range(2):  # Once leaves the round-off of what it removes.
        overlap = total(comm, basis @ vector) if len(basis) else parts
        vector, parts = vector - overlap @ basis, parts + overlap
    length = math.sqrt(total(comm, vector @ vector))
    return vector / (length or 1), np.append(parts, length)


def examine(
    comm: Any, apply: Callable[[Array], Array], known: Array, start: Array, free: int, region: Region, tolerance: float
) -> Finding:
    """Look for eigenvalues in a region, along the `free` directions that the orthonormal `known` leave. Collective."""
    none, first, width = (np.zeros(0, dtype=complex), known[:0]), len(known), min(_WIDTH, free)
    if free <= 0:
        return Finding(*none, last=True)
    whole = np.empty((first + width + 1, len(start)))
    whole[:first], basis = known, whole[first:]
    basis[0] = orthonormal(comm, known, start)[0]
    matrix, size, spent, outline = np.zeros((width + 1, width)), 0, none[0], region.outline()
    needed = math.log(math.sqrt(free) / _SHARE)  # Of the logarithm of the monic polynomial with the roots of p.
    for step in range(1, _MOST_STEPS + 1):
        basis[size + 1], parts = orthonormal(comm, whole[: first + size + 1], apply(basis[size]))
        size += 1
        matrix[: size + 1, size - 1] = parts[first:]
        exhausted = size == free or parts[-1] < tolerance * np.abs(parts).max()
        length = 0.0 if exhausted else parts[-1]
        needed += math.log(length) if length else -math.inf
        if step % _LOOK and size < width and not exhausted:
            continue
        kept = width // 2 * (size == width and not exhausted)
        # From one rank, since Schur vectors that differed in sign or in order would not fit together.
        form, mixes, ritz, inside = comm.bcast(None if comm.rank else _schur(matrix[:size, :size], region, kept))
        tails = length * mixes[-1]
        if inside:
            converged = np.logical_and.accumulate(np.abs(tails) <= tolerance * np.abs(ritz))
            count = _whole_blocks(form, min(inside, int(converged.sum())))
            if count and (count == inside or kept):
                return Finding(region.rates(ritz[:count]), mixes[:, :count].T @ basis[:size])
        elif comm.bcast(_is_clear(region, outline, ritz, spent, needed)):
            beyond = region._replace(near=region.far, far=1e6 * region.far)
            return Finding(*none, last=comm.bcast(_is_clear(beyond, beyond.outline(), ritz, spent, needed)))
        if kept:
            kept = _whole_blocks(form, kept)
            basis[:kept], basis[kept] = mixes[:, :kept].T @ basis[:size], basis[size]
            matrix[:] = 0
            matrix[:kept, :kept], matrix[kept, :kept] = form[:kept, :kept], tails[:kept]
            size, spent = kept, np.append(spent, ritz[kept:])
        elif exhausted:
            break
    return Finding(*none, suspect=complex(region.rates(ritz)[region.remoteness(ritz).argmin()]))


def _schur(matrix: Array, region: Region, count: int) -> tuple[Array, Array, Array, int]:
    """Return a real Schur form, its vectors, its eigenvalues, and how many of them are in the region.

    Those come first. They are sorted by remoteness, as are at least `count` in all.
    """
    form, _, real, imaginary, mixes, *_ = lapack.dgees(lambda *_: False, matrix)
    inside, done = int((region.remoteness(real + 1j * imaginary) < 0).sum()), 0
    while done < max(inside, count):
        chosen = np.arange(len(form)) < done
        chosen[done + region.remoteness(real + 1j * imaginary)[done:].argmin()] = True
        form, mixes, real, imaginary, done, *_ = lapack.dtrsen(chosen, form, mixes, job="N")
    return form, mixes, real + 1j * imaginary, inside


def _whole_blocks(form: Array, count: int) -> int:
    """Return `count`, less one if that would split a complex pair."""
    return count - int(0 < count < len(form) and form[count, count - 1] != 0)


@np.errstate(divide="ignore")
def _is_clear(region: Region, outline: Array, ritz: Array, spent: Array, needed: float) -> bool:
    """With no root in the region, |p| is least on its boundary, where it dips beside the roots."""
    places = np.concatenate([outline, region.nearest(ritz)])
    return bool(np.log(np.abs(places[:, None] - np.append(ritz, spent))).sum(axis=1).min() > needed)
