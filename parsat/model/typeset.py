"""A model's equation in LaTeX, as a notebook shows it."""

import re
from collections.abc import Mapping
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter, tex_greek_dictionary

from parsat.formula.functions import DIMENSION, SIGMA, R
from parsat.formula.kernels import ball, fading, newtonian
from parsat.model.entries import Entry
from parsat.model.equation import PSI, Balance, Convolution, Equation, Flux, Given, Laplacian, Part, Terms

_SHAPES = {
    "below": r"\left[{} < {}\right]",
    "at_most": r"\left[{} \le {}\right]",
    "same": r"\left[{} = {}\right]",
    "choose": r"\begin{{cases}} {1} & \text{{if }} {0} \\ {2} & \text{{otherwise}} \end{{cases}}",
    "held": r"\left({}\right)",
    "absolute": r"\left|{}\right|",
    "floor": r"\left\lfloor {} \right\rfloor",
}
_FUNCTIONS = {"signum": "sign", "minimum": "min", "maximum": "max", "angle": "atan2"}
_SHORT = {"eps": "epsilon", "lam": "lambda"}
_GREEK = {name: rf"\{name}" for name in sympy.core.alphabets.greeks} | tex_greek_dictionary
_GREEK |= {
    name: rf"\{name}" for name in ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega")
}


class _Printer(LatexPrinter):
    def __init__(self, names: Mapping[sympy.Symbol, str]) -> None:
        super().__init__({"parenthesize_super": False, "mul_symbol": r"\,"})
        self.names = {**names, DIMENSION: "dimension"}

    def __call__(self, entry: Entry) -> str:
        if not isinstance(entry, sympy.Expr):
            return r"\text{(a function)}" if callable(entry) else r"\text{(data)}"
        return self.doprint(entry)

    def factor(self, entry: sympy.Expr) -> str:
        return "" if entry == 1 else rf"\left({self(entry)}\right)" if entry.is_Add else self(entry)

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        return _name(self.names.get(symbol, symbol.name))

    def _print_Float(self, number: sympy.Float) -> str:
        return _number(float(number))

    def _print_Function(self, call: Any, exp: str | None = None) -> str:
        name, parts = call.func.__name__, [self._print(part) for part in call.args]
        if call == newtonian():  # The formulas of named kernels depend on the dimension, which a model does not have.
            text = r"\operatorname{newtonian}()"
        elif call.func in (fading, ball):
            text = _named_kernel(call, self)
        elif name in _SHAPES:
            text = _SHAPES[name].format(*parts)
        else:
            text = rf"\operatorname{{{_FUNCTIONS.get(name, name)}}}\left({', '.join(parts)}\right)"
        return text if exp is None else f"{{{text}}}^{{{exp}}}"


def _named_kernel(call: Any, show: _Printer) -> str:
    profile, reach = call.args
    if call.func is ball:
        return rf"\operatorname{{tophat}}\left({show(reach)}\right)"
    shape = sympy.Mul(*(part for part in sympy.Mul.make_args(profile) if part.has(R)))
    return rf"\frac{{{show(shape)}}}{{\int {show(shape)}}}"


def typeset(model: Terms) -> str:
    """Return the balances, the symbols that they use, and the parameters' values, as one aligned formula."""
    stated = Equation.of(model)
    show = _Printer(stated.names)
    lines = [_balance(balance, show) for balance in stated.balances]
    used = {symbol for balance in stated.balances for flux in balance.fluxes for symbol in flux.gradients}
    order = [*(xi for xi in stated.xi if xi in used), *(field.symbol for field in model.fields.values()), PSI]
    sums = {symbol: stated.definitions[symbol] for symbol in order if symbol in stated.definitions}
    lines += [f"{show(symbol)} &= {summed([_part(part, show) for part in parts])}" for symbol, parts in sums.items()]
    convolutions = [part for parts in sums.values() for part in parts if isinstance(part, Convolution)]
    lines += [f"{_name(part.name)} &= {show(part.kernel)}" for part in convolutions]
    if any(re.search(r"\\sigma(?![_A-Za-z])", line) for line in lines):
        lines.append(f"{show(SIGMA)} &= {' + '.join(map(show, model.symbols))}")
    if model.values:
        values = r", \quad ".join(f"{show(symbol)} = {_number(value)}" for symbol, value in model.values.items())
        lines.append(values.replace("=", "&=", 1))
    return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"


def _balance(balance: Balance, show: _Printer) -> str:
    fluxes = summed([_flux(flux, show) for flux in balance.fluxes])
    transport = rf"\nabla \cdot \left({fluxes}\right)" if balance.fluxes else "0"
    change = "0" if balance.instant else rf"\partial_t {show(balance.symbol)}"
    return f"{change} &= {summed([transport, show(balance.source)])}"


def _flux(flux: Flux, show: _Printer) -> str:
    terms = [rf"{show.factor(entry)} \nabla {show(symbol)}".strip() for symbol, entry in flux.gradients.items()]
    if flux.velocity:
        terms.append(rf"-{show(flux.carried)} \left({', '.join(map(show, flux.velocity))}\right)")
    text = summed(terms)
    if flux.factor == 1:
        return text
    return rf"{show(flux.factor)} \, " + (rf"\left({text}\right)" if len(terms) > 1 or text[0] == "-" else text)


def _part(part: Part, show: _Printer) -> str:
    if isinstance(part, Convolution):
        of = show(part.of) if part.of.is_Atom else rf"\left({show(part.of)}\right)"
        return f"{_name(part.name)} * {of}"
    if isinstance(part, Laplacian):
        return rf"{show.factor(part.factor)} \Delta {show(part.of)}"
    return show(part.entry if isinstance(part, Given) else part.of)


def summed(terms: list[str]) -> str:
    return " + ".join(term for term in terms if term != "0").replace("+ -", "- ") or "0"


def _name(name: str) -> str:
    """Return a name as a paper would print it. Its digits, and what follows _ or [, become subscripts."""
    head, *tail = re.findall(r"[^\W\d_]+|\d+", name) or [r"\_"]
    words = [
        _GREEK.get(_SHORT.get(word, word), word if len(word) == 1 else rf"\mathrm{{{word}}}") for word in (head, *tail)
    ]
    return words[0] + (f"_{{{','.join(words[1:])}}}" if tail else "")


def _number(value: float) -> str:
    digits, _, power = f"{value:.6g}".partition("e")
    factor = {"1": "", "-1": "-"}.get(digits, rf"{digits} \cdot ")
    return f"{factor}10^{{{int(power)}}}" if power else digits
