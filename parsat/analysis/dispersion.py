"""The growth rates of small waves about a uniform state, for the equation itself and not for a grid."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from parsat.analysis.dispersion_kernels import transform
from parsat.errors import InputError
from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import DIMENSION, T, noise
from parsat.formula.names import shown, spelling
from parsat.formula.reading import parse_number
from parsat.model.entries import Entry, by_species
from parsat.model.equation import Convolution, Equation, Given, Laplacian
from parsat.model.fields import Convolved, is_floating
from parsat.model.model import Model

__all__ = ["dispersion"]

Array = np.ndarray
Values = dict[sympy.Symbol, Any]

_BALANCED = 1e-6  # A source counts as 0 if so small a relative change of the state could make it so.
_FLOORS = (1e-100, 1e-80)  # They stand in for a density of 0 where a term has only a limit there.
_NEWTON_STEPS = 100


def dispersion(model: Model, state: Any, k: ArrayLike, dimension: int = 1) -> Array:
    """Return the rates s of the waves exp(s t + i k x) about a uniform state.

    Args:
        model: The equation. It must not vary in space or in time.
        state: One density for all the species, or a dict by name. A signal that is left out is put in balance.
        k: Wavenumbers, of waves along x, or else wave vectors in the shape (wave, axis).
        dimension: That of the space, on which the kernels' transforms depend.

    Returns:
        A complex array with a row for each wave, and in it a rate for each species and each signal that is not
        instant, the largest real part first.
    """
    if not isinstance(model, Model):
        raise InputError(f"dispersion takes a Model, a state and then wavenumbers, not {shown(model)} first.")
    if dimension not in (1, 2, 3):
        raise InputError(f"dimension = {shown(dimension)} must be 1, 2 or 3.")
    waves, linear = _waves(k, int(dimension)), Linearisation(model, int(dimension))
    return linear.rates(linear.equilibrium(state), waves)


class Linearisation:
    """A model about its uniform states. A state has a number for each of `names`: the species, then the signals.

    `alter` is applied to each kernel before it is transformed.
    """

    def __init__(self, model: Model, dimension: int, alter: Callable[[Entry], Entry] = lambda kernel: kernel) -> None:
        model.check_dimension(dimension)
        self._model, self._dimension, self._alter, self._equation = model, dimension, alter, Equation.of(model)
        balances = self._equation.balances
        self.names = [self._equation.names[balance.symbol] for balance in balances]
        self.instant = np.array([balance.instant for balance in balances])
        self._floating = np.array([name in model.fields and is_floating(name, model.fields) for name in self.names])
        self._integrals: dict[str, float] = {}
        self._check_uniform()

    def equilibrium(self, given: Any) -> Array:
        """Return the state that the user gave, with the signals that it leaves out put in balance."""
        model = self._model
        named = [spelling(str(name)) for name in given] if isinstance(given, Mapping) else []
        for name in named:
            if isinstance(model.fields.get(name), Convolved):
                raise InputError(f"state names {name}, a field that follows from the rest. Leave it out.")
        shares = by_species(given, tuple(self.names) if named else model.species, "state")
        state = np.zeros(len(self.names))
        state[: len(shares)] = [parse_number(share, what, model.parameters) for share, what in shares]
        self.check_bounds(state)
        free = np.array([name in model.fields and name not in named for name in self.names])
        for start in (0.0, 1.0):  # Newton's method cannot leave 0 for the root of 1 - c^2.
            trial = self.balanced(np.where(free & ~self._floating, start, state), free)
            if not self.imbalance(trial):
                return trial
        raise InputError(
            f"The uniform state {self.shown(trial)} is no equilibrium: {self.imbalance(trial)}. "
            "Give a state at which every source is 0."
        )

    def check_bounds(self, state: Array) -> None:
        densities, bound = state[: len(self._model.species)], self._model.bound
        if densities.min() < 0 or densities.sum() > bound * (1 + 1e-12):
            raise InputError(
                f"The state {self.shown(state)} cannot occur. Each density must be at least 0, and their total at "
                f"most the bound, {bound:g}."
            )

    def balanced(self, state: Array, free: Array) -> Array:
        """Return the state with its `free` entries moved, by Newton's method, towards where their sources vanish."""
        state, free = state.copy(), free & ~self._floating
        for _ in range(_NEWTON_STEPS if free.any() else 0):
            sources, slopes = (part[free] for part in self._reaction(state))
            slopes = slopes[:, free]
            if not (np.isfinite(sources).all() and np.isfinite(slopes).all()):
                break
            rows = np.abs(slopes).max(axis=1)
            rows[rows == 0] = 1
            step = np.linalg.lstsq(slopes / rows[:, None], sources / rows, rcond=1e-14)[0]
            state[free] -= step
            if (np.abs(step) <= 1e-15 * np.abs(state[free])).all():
                break
        return state

    def imbalance(self, state: Array) -> str:
        """Return which source is not 0, in words, or nothing at an equilibrium."""
        values = self._values(state)
        if not np.isfinite(self._reaction(state)[0]).all():
            values = self._values(self._lifted(state, _FLOORS[0]))
        for name, balance, floating in zip(self.names, self._equation.balances, self._floating, strict=True):
            rate, used = float(evaluate(balance.source, values)), balance.source.free_symbols - set(self._model.values)
            size = np.nansum([abs(evaluate(derivative(balance.source, u) * u, values)) for u in used])
            if not (floating or (abs(rate) <= max(_BALANCED * size, _FLOORS[1]) and math.isfinite(rate))):
                return f"the source of {name} is {rate:.3g} there"
        return ""

    def rates(self, state: Array, waves: Array, spacing: float = 0.0) -> Array:
        """Return the growth rates for wave vectors in the shape (wave, axis).

        With a `spacing`, they include the diffusion that first-order upwinding adds to a drift on such cells.
        """
        spectra = self._spectra(waves)
        matrices = self._matrices(state, waves, spectra, spacing)
        if not np.isfinite(matrices).all():
            matrices, other = (self._matrices(self._lifted(state, floor), waves, spectra, spacing) for floor in _FLOORS)
            if not (np.isfinite(matrices).all() and np.allclose(matrices, other, rtol=1e-6, atol=1e-15)):
                raise InputError(
                    f"The equation has no linearisation at {self.shown(state)}: a term or its derivative is not finite "
                    "there. Choose a state inside the bounds, and a kernel with an integral for any field whose "
                    "value matters."
                )
        rates = np.linalg.eigvals(self._without_instant(matrices, waves)) + 0j
        return -np.sort(-rates, axis=1) + 0.0

    def shown(self, state: Array) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, state, strict=True))

    def _check_uniform(self) -> None:
        equation = self._equation
        formulas: list[tuple[sympy.Symbol, Any]] = [
            (symbol, part.entry if isinstance(part, Given) else part.of)
            for symbol, parts in equation.definitions.items()
            for part in parts
        ]
        for symbol, fluxes, source, _ in equation.balances:
            terms = [source, *(term for flux in fluxes for term in (*flux.gradients.values(), *flux.velocity))]
            formulas += [(symbol, term) for term in terms]
        unknowns = (balance.symbol for balance in equation.balances)
        uniform = {*unknowns, *equation.definitions, *self._model.values, DIMENSION}
        for symbol, formula in formulas:
            if not isinstance(formula, sympy.Expr) or formula.has(noise) or formula.free_symbols - uniform:
                timed = isinstance(formula, sympy.Expr) and formula.free_symbols - uniform == {T}
                raise InputError(
                    f"The equation of {equation.names[symbol]} varies in {'time' if timed else 'space'}, so waves have "
                    "no growth rate of their own. Leave that term out; a uniform force can be given as drift."
                )

    def _lifted(self, state: Array, floor: float) -> Array:
        return np.where((state == 0) & (np.arange(len(state)) < len(self._model.species)), floor, state)

    def _transform(self, part: Convolution, waves: Array) -> Array:
        return transform(self._alter(part.kernel), self._model.values, waves, part.what)

    def _spectra(self, waves: Array) -> dict[str, Array]:
        """Return the transform of each convolution's kernel. Equal kernels share one."""
        parts = [
            part for parts in self._equation.definitions.values() for part in parts if isinstance(part, Convolution)
        ]
        kernels = [part.kernel for part in parts]
        spectra: dict[str, Array] = {}
        for part in parts:
            first = parts[kernels.index(part.kernel)]
            spectra[part.name] = self._transform(part, waves) if first is part else spectra[first.name]
        return spectra

    def _integral(self, part: Convolution) -> float:
        if part.name not in self._integrals:
            self._integrals[part.name] = float(self._transform(part, np.zeros((1, self._dimension)))[0].real)
        return self._integrals[part.name]

    def _values(self, state: Array) -> Values:
        """Return the value of every symbol but xi, of which only the gradient counts."""
        equation, unknowns = self._equation, (balance.symbol for balance in self._equation.balances)
        values = {**self._model.values, DIMENSION: self._dimension, **dict(zip(unknowns, state, strict=True))}
        for symbol, parts in equation.definitions.items():
            if symbol not in equation.xi:
                values[symbol] = 0.0
                for part in parts:
                    assert not isinstance(part, Given | Laplacian)
                    height = float(evaluate(part.of, values))
                    values[symbol] += height and height * (self._integral(part) if isinstance(part, Convolution) else 1)
        return values

    def _reaction(self, state: Array) -> tuple[Array, Array]:
        """Return the sources at a state, and their Jacobian."""
        values = self._values(state)
        sources = np.array([evaluate(balance.source, values) for balance in self._equation.balances])
        fields = [parts[0] for symbol, parts in self._equation.definitions.items() if symbol not in self._equation.xi]
        spectra = {part.name: np.array([self._integral(part)]) for part in fields if isinstance(part, Convolution)}
        return sources, self._matrices(state, np.zeros((1, self._dimension)), spectra)[0].real

    @np.errstate(all="ignore")
    def _matrices(self, state: Array, waves: Array, spectra: Mapping[str, Array], spacing: float = 0.0) -> Array:
        """Return the response of each balance to each unknown, with the shape (wave, balance, unknown)."""
        equation, values, size = self._equation, self._values(state), len(state)
        squares = (waves**2).sum(axis=1, keepdims=True)
        # The amplitude of each symbol for a unit wave in each unknown, with the shape (wave, unknown).
        amplitudes = {balance.symbol: unit for balance, unit in zip(equation.balances, np.eye(size), strict=True)}

        def amplitude(formula: sympy.Expr) -> Array:
            used = [symbol for symbol in amplitudes if formula.has(symbol)]
            parts = (evaluate(derivative(formula, symbol), values) * amplitudes[symbol] for symbol in used)
            return sum(parts, np.zeros((len(waves), size), dtype=complex))

        for symbol, parts in equation.definitions.items():
            if symbol in equation.xi and not squares.any():
                continue
            total = amplitude(sympy.S.Zero)
            for part in parts:
                assert not isinstance(part, Given)
                if isinstance(part, Convolution):
                    total += spectra[part.name][:, None] * amplitude(part.of)
                else:
                    total += (-squares * float(part.factor) if isinstance(part, Laplacian) else 1) * amplitude(part.of)
            amplitudes[symbol] = total
        rows = []
        for balance, diffusion in zip(equation.balances, self._model.diffusions, strict=True):
            transport = amplitude(sympy.S.Zero)
            for flux in balance.fluxes if squares.any() else ():
                for symbol, coefficient in flux.gradients.items():
                    transport -= squares * evaluate(flux.factor * coefficient, values) * amplitudes[symbol]
                for along, speed in zip(waves.T, flux.velocity, strict=False):
                    transport -= 1j * along[:, None] * amplitude(flux.factor * flux.carried * speed)
                    if spacing:  # The density is taken half a cell upwind, and psi as far downwind.
                        psi, density, pace = (evaluate(each, values) for each in (flux.factor, flux.carried, speed))
                        smeared = psi * amplitude(flux.carried) - density * amplitude(flux.factor)
                        added = _added_diffusion(float(abs(pace)) * spacing / 2, float(evaluate(diffusion, values)))
                        transport -= along[:, None] ** 2 * added * smeared
            rows.append(amplitude(balance.source) + np.where(squares > 0, transport, 0))
        return np.stack(rows, axis=1)

    def _without_instant(self, matrices: Array, waves: Array) -> Array:
        """Return the Schur complement, in which the instant fields follow the other unknowns."""
        fast, slow = self.instant, ~self.instant
        if not matrices.imag.any():
            matrices = matrices.real  # Real rates then have no imaginary round-off, and pairs are exact.
        for row in np.flatnonzero(self._floating):  # Its mean is 0.
            matrices[~waves.any(axis=1), row] = np.eye(len(fast))[row]
        try:
            following = np.linalg.solve(matrices[:, fast][..., fast], matrices[:, fast][..., slow])
        except np.linalg.LinAlgError:
            raise InputError("An instant field is not determined at this state. Give it diffusion or decay.") from None
        return matrices[:, slow][..., slow] - matrices[:, slow][..., fast] @ following


def _added_diffusion(upwind: float, own: float) -> float:
    """Return what the fitted flux leaves of upwinding's diffusion, beside a column's own."""
    return upwind / math.tanh(upwind / own) - own if upwind > 0 and own > 0 else upwind


def _waves(k: Any, dimension: int) -> Array:
    try:
        waves = np.atleast_1d(np.asarray(k).astype(float, casting="same_kind"))
    except (TypeError, ValueError):
        waves = np.array([math.nan])
    if not (waves.size and np.isfinite(waves).all() and waves.shape[1:] in ((), (dimension,))):
        raise InputError(
            f"k = {shown(k)} must be one or more finite wavenumbers, or wave vectors in the shape (wave, {dimension})."
        )
    return np.outer(waves, np.eye(dimension)[0]) if waves.ndim == 1 else waves
