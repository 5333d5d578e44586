"""Writes out a model as it was parsed, so that a misread formula shows before a job is queued."""

import math
from collections.abc import Mapping
from typing import Any

import sympy
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from parsat.formula.functions import DIMENSION, SIGMA, choose
from parsat.formula.kernels import unmarked
from parsat.model.entries import Cells, Entry
from parsat.model.equation import PSI, Balance, Convolution, Equation, Flux, Given, Laplacian, Part
from parsat.model.model import Model
from parsat.model.typeset import summed

_COMPARISONS = {"below": "<", "at_most": "<=", "same": "=="}
_FUNCTIONS = {"choose": "where", "signum": "sign", "absolute": "abs", "minimum": "min", "maximum": "max"}
_FUNCTIONS |= {"angle": "atan2"}


class _Printer(StrPrinter):
    """Prints an expression in the user's own names, as a formula that could be pasted into the case file."""

    def __init__(self, names: Mapping[sympy.Symbol, str], dimension: int) -> None:
        super().__init__()
        self.names = names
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
    stated = Equation.of(model)
    show, definitions = _Printer(stated.names, dimension), stated.definitions
    order = [*stated.xi, *(field.symbol for field in model.fields.values()), PSI, SIGMA]
    sums = {symbol: definitions[symbol] for symbol in order if symbol in definitions}
    defined = [f"{show(symbol)} = {summed([_part(part, show) for part in parts])}" for symbol, parts in sums.items()]
    convolutions = [part for parts in sums.values() for part in parts if isinstance(part, Convolution)]
    last = -1 - (PSI in sums)
    lines = [_balance(balance, show) for balance in stated.balances]
    lines += [*defined[:last], *(f"{part.name} = {show(part.kernel)}" for part in convolutions), *defined[last:]]
    if model.parameters:
        lines.append(", ".join(f"{name} = {value:.10g}" for name, value in model.parameters.items()))
    return lines


def initial_data(model: Model, dimension: int, initial: Mapping[str, Entry]) -> list[str]:
    """Return a line for the initial data of each species and signal."""
    show = _Printer(model.names, dimension)
    return [f"{name} = {show(entry)}" for name, entry in initial.items()]


def bound(model: Model) -> str:
    """Return the bound on the total density, or why there is none."""
    if math.isfinite(model.bound):
        return f"sigma <= {model.bound:.10g}, the first zero of psi"
    return "none, since " + ("there is no saturation" if model.saturation is None else "psi has no zero")


def _balance(balance: Balance, show: _Printer) -> str:
    transport = f"div({summed([_flux(flux, show) for flux in balance.fluxes])})" if balance.fluxes else "0"
    change = "0" if balance.instant else f"d {show(balance.symbol)}/dt"
    return f"{change} = {summed([transport, show(balance.source)])}"


def _flux(flux: Flux, show: _Printer) -> str:
    terms = [
        f"{f'({show(entry)})' if entry.is_Add else show(entry)} grad {show(symbol)}".removeprefix("1 ")
        for symbol, entry in flux.gradients.items()
    ]
    if flux.velocity:
        terms.append(f"-{show(flux.carried)} ({', '.join(map(show, flux.velocity))})")
    text = summed(terms)
    if flux.factor == 1:
        return text
    return f"{show(flux.factor)} ({text})" if len(terms) > 1 or text.startswith("-") else f"{show(flux.factor)} {text}"


def _part(part: Part, show: _Printer) -> str:
    if isinstance(part, Convolution):
        return f"convolve({part.name}, {show(part.of)})"
    if isinstance(part, Laplacian):
        return f"{show(part.factor)} Laplacian({show(part.of)})"
    return show(part.entry if isinstance(part, Given) else part.of)
