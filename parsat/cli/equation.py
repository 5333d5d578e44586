"""Writes out a model as it was parsed, so that a misread formula shows before a job is queued."""

import math
from typing import Any

import sympy
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from parsat.formula.evaluation import derivative
from parsat.formula.functions import DIMENSION, SIGMA, choose
from parsat.formula.kernels import unmarked
from parsat.model.entries import Cells, Entry
from parsat.model.model import Model

_COMPARISONS = {"below": "<", "at_most": "<=", "same": "=="}
_FUNCTIONS = {"choose": "where", "signum": "sign", "absolute": "abs", "minimum": "min", "maximum": "max"}
_FUNCTIONS |= {"angle": "atan2"}


class _Printer(StrPrinter):
    """Prints an expression in the user's own names, as a formula that could be pasted into the case file."""

    def __init__(self, model: Model, dimension: int) -> None:
        super().__init__()
        self.names = model.names
        self.dimension = dimension

    def __call__(self, entry: Entry) -> str:
        if not isinstance(entry, sympy.Expr):
            return "a stored frame" if isinstance(entry, Cells) and entry.bounds else "an array"
        entry = unmarked(entry).xreplace({DIMENSION: sympy.Integer(self.dimension)})
        entry = entry.replace(
            lambda part: part.func is choose and part.args[0].is_Number,
            lambda part: part.args[2 if part.args[0].is_zero else 1],
        )
        return self.doprint(entry).replace("**", "^")

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return self.names.get(symbol, symbol.name)

    def _print_Float(self, number: sympy.Float) -> str:
        return f"{float(number):.10g}"

    def _print_Function(self, call: Any) -> str:
        name = call.func.__name__
        if name in _COMPARISONS:
            return f"({self.stringify(call.args, f' {_COMPARISONS[name]} ')})"
        if name == "held":
            return self.parenthesize(call.args[0], PRECEDENCE["Pow"])
        return f"{_FUNCTIONS.get(name, name)}({self.stringify(call.args, ', ')})"


def equation(model: Model, dimension: int) -> list[str]:
    """Return the lines that state the system, its terms and its parameters."""
    show, species = _Printer(model, dimension), model.species
    lines = [_balance(model, p, show) for p in range(len(species))]
    lines += [f"xi[{name}] = {_variation(model, p, show)}" for p, name in enumerate(species)]
    for name, row in zip(species, model.interaction or (), strict=False):
        lines += [
            f"W[{name}][{other}] = {show(entry)}" for other, entry in zip(species, row, strict=True) if entry != 0
        ]
    if model.saturation is not None:
        lines.append(f"psi = {show(model.saturation)}")
    lines.append(f"sigma = {' + '.join(species)}")
    if model.parameters:
        lines.append(", ".join(f"{name} = {value:.10g}" for name, value in model.parameters.items()))
    return lines


def initial_data(model: Model, dimension: int, initial: tuple[Entry, ...]) -> list[str]:
    """Return a line for each species' initial data."""
    show = _Printer(model, dimension)
    return [f"{name} = {show(entry)}" for name, entry in zip(model.species, initial, strict=True)]


def bound(model: Model) -> str:
    """Return the bound on the total density, or why there is none."""
    if math.isfinite(model.bound):
        return f"sigma <= {model.bound:.10g}, the first zero of psi"
    return "none, since " + ("there is no saturation" if model.saturation is None else "psi has no zero")


def _balance(model: Model, p: int, show: _Printer) -> str:
    """The continuity equation of species p."""
    row = {p: model.symbols[p]} if model.mobility is None else dict(enumerate(model.mobility.row(p)))
    terms = [
        f"{f'({show(entry)})' if entry.is_Add else show(entry)} grad xi[{model.species[q]}]"
        for q, entry in row.items()
        if entry != 0
    ]
    flux = _sum(terms)
    if model.saturation is not None and terms:
        flux = f"psi ({flux})" if len(terms) > 1 or flux.startswith("-") else f"psi {flux}"
    source = [] if model.source is None else [show(model.source[p])]
    return f"d {model.species[p]}/dt = {_sum([f'div({flux})' if terms else '0', *source])}"


def _variation(model: Model, p: int, show: _Printer) -> str:
    """The variation of the energy by species p."""
    entropy = model.entropy + model.concave_entropy
    terms = [show(derivative(entropy, model.symbols[p]) + derivative(entropy, SIGMA)), show(model.potential[p])]
    if model.interaction is not None:
        pairs = zip(model.species, model.interaction[p], strict=True)
        terms += [f"convolve(W[{model.species[p]}][{other}], {other})" for other, kernel in pairs if kernel != 0]
    if model.gradient is not None:
        weights = zip(model.species, model.gradient[p], strict=True)
        terms += [f"{-kappa:.10g} Laplacian({other})" for other, kappa in weights if kappa != 0]
    return _sum(terms)


def _sum(terms: list[str]) -> str:
    return " + ".join(term for term in terms if term != "0").replace("+ -", "- ") or "0"
