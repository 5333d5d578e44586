"""Fourier transforms of kernels in the whole space: smooth or discontinuous, singular or slowly growing.

A kernel is expanded in harmonics of the angle to the wave, which leaves Hankel transforms along the radius. Each
harmonic is held as polynomials on panels that shrink towards the origin and towards every jump or kink. Beyond the
last detail that a wave can see, a smooth window ends the integral. That is the transform in the sense of
distributions, so newtonian() has 1 / k^2.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
import sympy
from numpy.polynomial import chebyshev, legendre
from scipy import special

from parsat.errors import InputError
from parsat.formula.evaluation import evaluate
from parsat.formula.functions import R, X, Y, Z
from parsat.model.entries import Entry

Array = np.ndarray
Values = Mapping[sympy.Symbol, float]

_TOLERANCE = 1e-13  # Of a panel's integral, against that of the kernel's size up to there.
_ANGULAR_TOLERANCE = 1e-9
_OCTAVES = 100  # Of radii on each side of 1, since lengths come in any unit.
_ORDERS = {1: (2,), 2: (4, 16, 64, 256), 3: (4, 16, 48)}  # The numbers of harmonics that are tried in turn.
_MOST_PANELS = 100_000
_CHUNK = 2**18
_POINTS = -np.cos(np.linspace(0, np.pi, 17))  # With the ends, so that no jump hides between two panels.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, 16))
_MEAN = np.array([0 if n % 2 else 1 / (1 - n**2) for n in range(17)]) @ _TO_SERIES  # Clenshaw and Curtis's weights.
_NODES, _WEIGHTS = legendre.leggauss(20)
# These three are phases, in radians. A panel that is wider than the first is too smooth for the wave to see. A piece
# of the second is integrated to round-off. The third is the window's width, whose error is exp(-width^2 / 4).
_UNSEEN, _PIECE, _WINDOW = 30, 12, 12


class NoTransform(InputError):
    """A kernel that grows or oscillates for ever. Cut off at half a period, it may have one."""


def transform(kernel: Entry, values: Values, waves: Array, what: str) -> Array:
    """Return the integral of kernel(x) exp(-i k . x) for each row k of `waves`. At k = 0 it may be infinite."""
    dimension = waves.shape[1]
    if not isinstance(kernel, sympy.Expr):
        return _by_harmonics(lambda points: _call(kernel, points, what), waves, False, what)
    axes = (X, Y, Z)[:dimension]
    if kernel.has(*(X, Y, Z)[dimension:]):
        raise InputError(f"{what} uses an axis that {dimension}D does not have. Give a higher dimension.")

    def on(formula: sympy.Expr, names: str) -> Callable[[Array], Array]:
        return lambda points: evaluate(formula, values, dimension=dimension, **dict(zip(names, points, strict=True)))

    radial = not kernel.has(*axes)
    terms = [[] if radial or dimension == 1 else _factors(term, axes) for term in sympy.Add.make_args(kernel)]
    if not all(terms):
        return _by_harmonics(on(kernel, "xyz"[:dimension]), waves, radial, what)
    # A product of functions of one axis each, such as a square top hat, has the product of their transforms.
    return sum(
        math.prod(_by_harmonics(on(part, "xyz"[a]), waves[:, [a]], False, what) for a, part in enumerate(factors))
        for factors in terms
    ) + np.zeros(len(waves))


def _factors(term: sympy.Expr, axes: tuple[sympy.Symbol, ...]) -> list[sympy.Expr]:
    """Return a factor for each axis, or nothing if the term does not fall apart like that."""
    factors = [sympy.S.One] * len(axes)
    parts: list[sympy.Expr] = []
    for part in sympy.Mul.make_args(term.xreplace({R**2: sympy.Add(*(x**2 for x in axes))})):
        is_exp = part.func is sympy.exp
        parts += map(sympy.exp, sympy.Add.make_args(sympy.expand_mul(part.args[0]))) if is_exp else [part]
    for part in parts:
        used = [a for a, x in enumerate(axes) if part.has(x)]
        if len(used) > 1 or part.has(R):
            return []
        factors[max(used, default=0)] *= part
    factors = [sympy.powsimp(factor, combine="exp") for factor in factors]  # exp(x) exp(-x^2) overflows.
    return factors if all(factor.has(x) for factor, x in zip(factors, axes, strict=True)) else []


def _call(function: Entry, points: Array, what: str) -> Array:
    assert callable(function)
    try:
        return np.broadcast_to(np.asarray(function(*points), dtype=float), points.shape[1:])
    except Exception as error:
        raise InputError(
            f"{what} raised {type(error).__name__}: {error}. It must take one NumPy array for each of the "
            f"{len(points)} axes, and have a value at any offset."
        ) from error


@np.errstate(all="ignore")
def _by_harmonics(kernel: Callable[[Array], Array], waves: Array, radial: bool, what: str) -> Array:
    lengths, first = np.linalg.norm(waves, axis=1), np.eye(waves.shape[1])[0]
    directions = np.where((lengths[:, None] > 0) & (not radial), (waves / lengths[:, None]).round(14), first)
    result = np.empty(len(waves), dtype=complex)
    for direction in np.unique(directions, axis=0):
        along = (directions == direction).all(axis=1)
        profile = _Profile(kernel, direction, radial, lengths.max(), what)
        distinct, places = np.unique(lengths[along], return_inverse=True)
        result[along] = np.array([profile.transform(k) for k in distinct])[places]
    return result


@cache
def _sphere(dimension: int, orders: int) -> tuple[Array, Array]:
    """Return directions (axis, direction), and weights (direction, order) for the harmonics about the first axis.

    They are those of exp(-i z cos(angle)), whose radial parts are (-i)^order times `_bessel`.
    """
    if orders == 1:  # The kernel is radial.
        return np.eye(dimension)[:, :1], np.array([[(2, 2 * np.pi, 4 * np.pi)[dimension - 1]]])
    if dimension == 1:
        return np.array([[1.0, -1.0]]), np.array([[1.0, 1.0], [1.0, -1.0]])
    nodes, weights = legendre.leggauss(2 * orders + 12)
    angle, order = np.pi * (nodes + 1) / 2, np.arange(orders)
    turns = 2 if dimension == 2 else 2 * orders + 1
    turn = 2 * np.pi * np.arange(turns)[:, None] / turns
    points = np.broadcast_arrays(np.cos(angle), np.sin(angle) * np.cos(turn), np.sin(angle) * np.sin(turn))
    if dimension == 2:
        harmonics = np.where(order, 2, 1) * np.cos(np.outer(angle, order))
    else:
        harmonics = (2 * order + 1) * legendre.legvander(np.cos(angle), orders - 1) * np.sin(angle)[:, None]
        harmonics *= 2 * np.pi / turns
    return np.reshape(points[:dimension], (dimension, -1)), np.tile(
        harmonics * weights[:, None] * np.pi / 2, (turns, 1)
    )


def _bessel(dimension: int, order: int, z: Array) -> Array:
    if dimension == 1:
        return np.sin(z) if order else np.cos(z)
    if dimension == 2:
        return special.jv(order, z) if order else special.j0(z)
    return special.spherical_jn(order, z) if order else np.sin(z) / z


class _Profile:
    """The harmonics of a kernel about one direction, times r^(dimension - 1), for wavenumbers up to `highest`."""

    def __init__(
        self, kernel: Callable[[Array], Array], direction: Array, radial: bool, highest: float, what: str
    ) -> None:
        self._kernel, self._what, self._dimension = kernel, what, len(direction)
        frame, signs = np.linalg.qr(np.column_stack([direction, np.eye(len(direction))]))
        frame *= np.sign(signs[0, 0])
        for orders in (1,) if radial else _ORDERS[self._dimension]:
            points, self._harmonics = _sphere(self._dimension, orders)
            self._directions = frame @ points
            # Many panels to an octave find a thin shell. Their ends avoid round numbers, where kinks are.
            count = 16 if points.shape[1] <= 64 else 2
            edges = 2.0 ** ((np.arange(-_OCTAVES * count, _OCTAVES * count + 1) + 1 / np.e) / count)
            low, high = edges[:-1], edges[1:]
            heights = self._defined(self._sample(low, high))
            sizes = np.abs(heights).max(axis=2) @ _MEAN * (high - low)
            # An error counts against all of the kernel that lies nearer, or within the shortest wave.
            scale = np.cumsum(sizes)
            scale = np.maximum(scale, scale[min(np.searchsorted(high * highest, 1), len(scale) - 1)])
            shares = np.abs(heights).max(axis=1) * (high - low)[:, None] / np.where(scale > 0, scale, 1)[:, None]
            if orders <= 2 or shares[:, -orders // 4 - 1 :].max() <= _ANGULAR_TOLERANCE:
                break
        else:
            raise InputError(
                f"{what} changes too sharply with the direction to be transformed. Smooth it, or write it as a "
                "formula of r, or as a product of formulas of one axis each."
            )
        self._orders = np.union1d([0], np.flatnonzero(shares.max(axis=0) > _TOLERANCE))
        self._harmonics, heights = self._harmonics[:, self._orders], heights[..., self._orders]
        sums = heights[..., 0] @ _MEAN * (high - low)
        self._core, self._tail = self._ends(sizes.reshape(-1, count).sum(axis=1), sums.reshape(-1, count).sum(axis=1))
        self._refine(low, high, heights, scale)

    def transform(self, k: float) -> complex:
        low, high = self._low, self._high
        if k == 0:
            return self._core + self._sums.sum() + self._tail
        if not len(low):
            return 0
        start = high[k * (high - low) < _UNSEEN].max(initial=low[0])
        end = start + 12 * _WINDOW / k
        flat = k * high < 1e-13  # Where the wave is 1.
        used = np.flatnonzero(~flat & (low < end))
        spans = np.minimum(high[used], end) - low[used]
        pieces = np.ceil(k * spans / _PIECE)
        if pieces.sum() > _MOST_PANELS:
            raise InputError(f"k = {k:g} is too high for {self._what}, which has detail at r = {start:g}. Lower it.")
        counts = pieces.astype(int)
        panel, width = np.repeat(used, counts), np.repeat(spans / counts, counts)[:, None]
        number = np.arange(len(panel)) - np.repeat(np.cumsum(counts) - counts, counts)
        within = width * (number[:, None] + (_NODES + 1) / 2)
        radii = low[panel, None] + within
        heights = chebyshev.chebvander(2 * within / (high - low)[panel, None] - 1, 16) @ self._series[panel]
        weights = width * _WEIGHTS * special.erfc(k * (radii - start) / _WINDOW - 6) / 4
        parts = (
            (-1j) ** int(order) * np.sum(weights * heights[..., i] * _bessel(self._dimension, order, k * radii))
            for i, order in enumerate(self._orders)
        )
        return self._core + self._sums[flat].sum() + sum(parts)

    def _sample(self, low: Array, high: Array) -> Array:
        """Return the harmonics with the shape (panel, point, order)."""
        radii = (low[:, None] + np.outer(high - low, (_POINTS + 1) / 2)).reshape(-1, 1)
        parts = [
            self._kernel(self._directions[:, None] * part) @ self._harmonics * part ** (self._dimension - 1)
            for part in np.array_split(radii, 1 + radii.size * len(self._harmonics) // _CHUNK)
        ]
        return np.concatenate(parts).reshape(len(low), len(_POINTS), -1)

    def _defined(self, heights: Array) -> Array:
        """Far beyond the kernel's range a formula may overflow, as r^20 exp(-r) does, and there it is 0."""
        undefined = np.flatnonzero(~np.isfinite(heights).all(axis=(1, 2)))
        if len(undefined):
            peaks = np.abs(heights[: undefined[0]]).max(axis=(1, 2))
            if not len(peaks) or peaks[-1] > _TOLERANCE**2 * peaks.max() or peaks.max() == 0:
                raise NoTransform(f"{self._what} is not finite at every offset. Guard it with max or where.")
            heights[undefined[0] :] = 0
        return heights

    def _ends(self, sizes: Array, sums: Array) -> tuple[float, float]:
        """Return the integrals within the first octave and beyond the last. Those of a power are geometric series."""
        inward, outward = np.nan_to_num([sizes[0] / sizes[1], sizes[-1] / sizes[-2]])
        if inward > 1 - 1e-6:
            raise InputError(
                f"{self._what} is not integrable at the origin in {self._dimension}D. Soften it, such as with "
                "sqrt(r**2 + a**2) for r."
            )
        if outward > 2 ** (self._dimension + 1.9):
            raise NoTransform(
                f"{self._what} grows like r^2 or faster, so it pulls all the mass to one place, and no uniform state "
                "is an equilibrium. Cut it off at some distance."
            )
        tail = outward / (1 - outward) if outward < 1 - 1e-6 else math.inf
        return sums[0] * inward / (1 - inward), sums[-1] and sums[-1] * tail

    def _refine(self, low: Array, high: Array, heights: Array, scale: Array) -> None:
        """Halve the panels until a polynomial fits each, and keep those that hold anything."""
        kept = []
        while len(low):
            series, width = _TO_SERIES @ heights, high - low
            rough = np.abs(series[:, -3:]).max(axis=(1, 2)) * width > _TOLERANCE * scale
            rough &= width > 1e-15 * high
            keep = ~rough & (np.abs(series).max(axis=(1, 2)) * width > 1e-6 * _TOLERANCE * scale)
            kept.append((low[keep], high[keep], series[keep], (heights[..., 0] @ _MEAN * width)[keep]))
            middle = (low + high)[rough] / 2
            low, high, scale = np.append(low[rough], middle), np.append(middle, high[rough]), np.tile(scale[rough], 2)
            if len(low) > _MOST_PANELS:
                raise NoTransform(
                    f"{self._what} oscillates without end, so it has no Fourier transform in the whole space. If it "
                    "is periodic, multiply it by a condition that holds within half a period."
                )
            if len(low) and not np.isfinite(heights := self._sample(low, high)).all():
                raise InputError(f"{self._what} is infinite away from the origin. Soften it there.")
        self._low, self._high, self._series, self._sums = map(np.concatenate, zip(*kept, strict=True))
