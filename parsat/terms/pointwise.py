"""Formulas of the densities, compiled to one loop over cells. Parameters are arguments, so a new value is free."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy

from parsat.formula.evaluation import derivative
from parsat.formula.functions import SIGMA, R, T, X, Y, Z
from parsat.formula.program import program
from parsat.runtime.compiled import from_source

_NOWHERE = np.zeros((0, 0))


@lru_cache(maxsize=1024)
def slope(formula: sympy.Expr, symbol: sympy.Symbol, is_species: bool = True) -> sympy.Expr:
    """Return the derivative with respect to a field, or to a species, which also changes sigma."""
    return derivative(formula, symbol) + (derivative(formula, SIGMA) if is_species else 0)


class Pointwise:
    """Evaluates `formulas` of `species`, sigma, position and time on arrays of shape (species, cell).

    The densities are raised to `floor` and scaled down to a total of `top`, where a formula may be singular.
    The user's `data`, as `data_symbols` gives them, come as further rows of the position, and the `fields` as
    further rows of the densities.
    """

    def __init__(
        self,
        formulas: Sequence[sympy.Expr],
        species: Sequence[sympy.Symbol],
        values: Mapping[sympy.Symbol, float],
        top: float = math.inf,
        data: Mapping[sympy.Expr, sympy.Symbol] | None = None,
        fields: Sequence[sympy.Symbol] = (),
    ) -> None:
        self._formulas = tuple(sympy.sympify(formula).xreplace(data or {}) for formula in formulas)
        self._data = tuple((data or {}).values())
        self._species, self._fields, self._top = tuple(species), tuple(fields), top
        self._parameters = tuple(symbol for symbol in _symbols(self._formulas) if symbol in values)
        self._numbers = np.array([values[symbol] for symbol in self._parameters], dtype=float)
        self._loop = None

    def __call__(
        self,
        density: np.ndarray,
        floor: np.ndarray,
        out: np.ndarray | None = None,
        position: np.ndarray = _NOWHERE,
        time: float = 0.0,
    ) -> np.ndarray:
        """Return the values, of shape (formula, cell). `position` has the shape (axis, cell), x first."""
        if self._loop is None:
            rows = (*(X, Y, Z)[: len(position) - len(self._data)], *self._data)
            capped = math.isfinite(self._top)
            text = _source(self._formulas, self._species, self._fields, self._parameters, capped, rows)
            self._loop = from_source(text, "formulas")
        out = np.empty((len(self._formulas), density.shape[1])) if out is None else out
        self._loop(density, floor, self._top, self._numbers, position, float(time), out)
        return out


@lru_cache(maxsize=256)
def _symbols(formulas: tuple[sympy.Expr, ...]) -> tuple[sympy.Symbol, ...]:
    return tuple(sorted(set().union(*(formula.free_symbols for formula in formulas)), key=lambda symbol: symbol.name))


@lru_cache(maxsize=256)
def _source(
    formulas: tuple[sympy.Expr, ...],
    species: tuple[sympy.Symbol, ...],
    fields: tuple[sympy.Symbol, ...],
    parameters: tuple[sympy.Symbol, ...],
    capped: bool,
    rows: tuple[sympy.Symbol, ...],
) -> str:
    body = [f"{symbol} = max(density[{p}, i], floor[{p}])" for p, symbol in enumerate(species)]
    body.append(f"{SIGMA} = {' + '.join(map(str, species))}")
    body += [f"{symbol} = density[{q}, i]" for q, symbol in enumerate(fields, len(species))]
    if capped:
        body.append(f"shrink = min(1.0, top / {SIGMA})")
        body += [f"{symbol} *= shrink" for symbol in (*species, SIGMA)]
    axes = [row for row in rows if row in (X, Y, Z)]
    body += [f"{row} = position[{a}, i]" for a, row in enumerate(rows)]
    if any(formula.has(R) for formula in formulas):
        body.append(f"{R} = math.sqrt({' + '.join(f'{axis}**2' for axis in axes)})")
    steps, outputs = program(formulas)
    body += [f"v{k} = {step.code.format(*(f'v{i}' for i in step.inputs))}" for k, step in enumerate(steps)]
    body += [f"out[{k}, i] = v{output}" for k, output in enumerate(outputs)]
    lines = [f"{symbol} = numbers[{k}]" for k, symbol in enumerate(parameters)]
    lines += ["for i in range(out.shape[1]):", *("    " + line for line in body)]
    imports = "import math\nimport numpy as np\n"
    if any(step.code.startswith("bessel.") for step in steps):
        imports += "from parsat.runtime import bessel\n"
    head = f"{imports}\n\ndef formulas(density, floor, top, numbers, position, {T}, out):\n"
    return head + "".join(f"    {line}\n" for line in lines)
