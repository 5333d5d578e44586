"""The growth rates in one box and on its grid: which waves fit, which is fastest, and whether it is resolved."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from scipy.optimize import minimize_scalar

from parsat.analysis.dispersion import Linearisation
from parsat.analysis.dispersion_kernels import NoTransform
from parsat.errors import InputError
from parsat.formula.functions import X, Y, Z, absolute, at_most, constant
from parsat.model.entries import Entry
from parsat.model.model import Model

if TYPE_CHECKING:
    from parsat.mesh.grid import Axis

Array = np.ndarray

RESOLVED = 8  # Cells to a wavelength. With fewer, a discrete Laplacian is more than 5% too weak.
SMEARED = 0.05  # Upwinding may change a rate by as large a part.
_NEAR = 0.01  # Noise moves the mean of the initial data off an equilibrium, by less than this part.
_NEUTRAL = 1e-9  # A rate below this part of its wave's largest is round-off.
_MOST_MODES = 300
_HUMPS = 3  # The highest of a scan, which are searched for their peaks.
_POINTS = 200


@dataclass(frozen=True)
class Spectrum:
    """Growth rates (wave, branch) along one axis, or along any if the model has no preferred direction.

    Attributes:
        k, rates: The curves. They are empty if only the box's own waves have a rate.
        modes, mode_rates: The waves that fit the box, as far as the curves go.
        fastest: The wavenumber that grows fastest, and its rate. None if none grows. It is 0 or infinite if the
            longest or the shortest waves grow as fast as any.
        spacing: The width of a cell.
        upwinded: The growth of the fastest wave, if it has a length, with the diffusion that upwinding adds.
    """

    axis: str
    k: Array
    rates: Array
    modes: Array
    mode_rates: Array
    fastest: tuple[float, complex] | None
    spacing: float
    upwinded: float | None

    @property
    def growing(self) -> Array:
        """Which of the modes grow."""
        return _grows(self.mode_rates)


def survey(model: Model, axes: Sequence["Axis"], means: Sequence[float]) -> tuple[str, list[Spectrum]]:
    """Return the equilibrium at the `means` of the initial data, in words, and the spectra about it."""
    try:
        return _survey(Linearisation(model, len(axes)), model, axes, means, curves=True)
    except NoTransform:
        if not all(axis.periodic for axis in axes):
            raise
    # Of a kernel such as cos(x), only the nearest image acts. That has a transform, which holds for the box's waves.
    return _survey(Linearisation(model, len(axes), partial(_nearest_image, axes)), model, axes, means, curves=False)


def drifts(model: Model) -> bool:
    """Return whether any species or signal has a drift."""
    return bool(model.drift) or any(signal.drift for signal in model.signals.values())


def _nearest_image(axes: Sequence["Axis"], kernel: Entry) -> Entry:
    halves = [(axis.high - axis.low) / 2 for axis in axes]
    if isinstance(kernel, sympy.Expr):
        inside = sympy.Mul(*(at_most(absolute(x), constant(half)) for x, half in zip((X, Y, Z), halves, strict=False)))
        return sympy.Add(*(term * inside for term in sympy.Add.make_args(sympy.expand_mul(kernel))))
    assert callable(kernel)
    return lambda *offsets: np.where(np.less_equal(np.abs(offsets).T, halves).T.all(axis=0), kernel(*offsets), 0)


def _survey(
    linear: Linearisation, model: Model, axes: Sequence["Axis"], means: Sequence[float], curves: bool
) -> tuple[str, list[Spectrum]]:
    state = _equilibrium(linear, model, means)
    formulas = [kernel for kernel in model.kernels.values() if isinstance(kernel, sympy.Expr)]
    radial = len(formulas) == len(model.kernels) and not any(kernel.has(X, Y, Z) for kernel in formulas)
    long = [axis for axis in axes if axis.cells > 1] or axes
    groups = [long] if radial and curves and not drifts(model) else [[axis] for axis in long]
    spectra = [_spectrum(linear, state, np.eye(len(axes))[axes.index(group[0])], group, curves) for group in groups]
    return linear.shown(state), spectra


def _equilibrium(linear: Linearisation, model: Model, means: Sequence[float]) -> Array:
    """A signal that starts out of balance is put in balance, and so are densities that are nearly there."""
    state, count = np.zeros(len(linear.names)), len(model.species)
    state[~linear.instant] = means
    try:
        linear.check_bounds(state)
        for free in (np.arange(len(state)) >= count, np.ones(len(state), dtype=bool)):
            trial = linear.balanced(state, free)
            if not linear.imbalance(trial) and (np.abs(trial - state) <= _NEAR * state)[:count].all():
                linear.check_bounds(trial)
                return trial
        return linear.equilibrium(dict(zip(model.species, means, strict=False)))
    except InputError as error:
        raise InputError(f"{error} The state is the mean of the initial data, which --set can change.") from None


def _spectrum(linear: Linearisation, state: Array, direction: Array, axes: Sequence["Axis"], curves: bool) -> Spectrum:
    def rates(k: Array) -> Array:
        return linear.rates(state, np.outer(k, direction))

    steps = [(2 if axis.periodic else 1) * math.pi / (axis.high - axis.low) for axis in axes]
    spacing = max(axis.spacing for axis in axes)
    # From well below the longest wave of the box to well beyond the shortest of the grid.
    scan = np.geomspace(min(steps) / 16, 16 * math.pi / spacing, 2 * _POINTS)
    scan = scan if curves else _modes(axes, steps, math.inf)[:_MOST_MODES]
    scanned = rates(scan)
    fastest, top = _fastest(rates, scan, scanned, curves), 8.5 * min(steps)
    if fastest:
        # The picture goes a little beyond the band that grows, but not far beyond the grid's shortest wave.
        peak = min(fastest[0], scan[-1])
        band = scan[(scan > peak) & ~_grows(scanned)].min(initial=scan[-1])
        top = max(min(1.3 * band, max(math.pi / spacing, 2 * fastest[0] if peak < scan[-1] else 0)), 2.5 * min(steps))
    modes = _modes(axes, steps, top)
    modes = np.sort(modes[np.argsort(np.abs(modes - min(top, fastest[0] if fastest else 0)))[:_MOST_MODES]])
    k = np.linspace(0, top, _POINTS + 1)[1:] if curves else np.empty(0)
    both = rates(np.concatenate([k, modes]))
    name = axes[0].name if len(axes) == 1 and len(direction) > 1 else ""
    upwinded = None
    if fastest and 0 < fastest[0] < math.inf:
        upwinded = float(linear.rates(state, np.outer(fastest[0], direction), spacing)[0, 0].real)
    return Spectrum(name, k, both[: len(k)], modes, both[len(k) :], fastest, spacing, upwinded)


def _fastest(rates: Callable[[Any], Array], scan: Array, scanned: Array, between: bool) -> tuple[float, complex] | None:
    """Return the fastest wave of a scan, or with `between` the fastest of all. A narrow band may lie between points."""
    growth = scanned[:, 0].real
    best = int(growth.argmax())
    if not between:
        return (scan[best], scanned[best, 0]) if _grows(scanned)[best] else None
    if _grows(scanned)[-1] and growth[-1] >= (1 - 1e-6) * growth[best]:
        return math.inf, scanned[-1, 0]
    humps = np.flatnonzero((growth[:-1] >= growth[1:]) & (growth[:-1] >= np.append(-np.inf, growth[:-2])))
    peaks = []
    for i in humps[np.argsort(-growth[humps])[:_HUMPS]]:
        ends = (scan[i - 1] if i else 0, scan[i + 1])
        peaks.append(minimize_scalar(lambda k: -rates(k)[0, 0].real, bounds=ends, options={"xatol": 1e-5 * scan[i]}).x)
    tops = rates(peaks or scan[-1:])
    best = int(np.where(_grows(tops), tops[:, 0].real, -np.inf).argmax())
    return (peaks[best] * (peaks[best] > scan[0]), tops[best, 0]) if peaks and _grows(tops)[best] else None


def _modes(axes: Sequence["Axis"], steps: Sequence[float], top: float) -> Array:
    """Return the distinct lengths of the box's wave vectors. Across the first axis, only the lowest are taken."""
    squares = np.zeros(1)
    for number, (axis, step) in enumerate(zip(axes, steps, strict=True)):
        last = min(max(1, axis.cells // 2 if axis.periodic else axis.cells - 1), top / step, 32 if number else math.inf)
        squares = np.unique(np.add.outer(squares, (np.arange(int(last) + 1) * step / min(steps)) ** 2).round(9))
    modes = np.sqrt(squares[1:]) * min(steps)
    return modes[modes <= top]


def _grows(rates: Array) -> Array:
    return rates[:, 0].real > _NEUTRAL * np.abs(rates).max(axis=1)
