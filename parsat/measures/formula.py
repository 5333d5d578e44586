"""A measure: a formula of functions such as `integral`, which take formulas of the position and the state."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula import functions as elementary
from parsat.formula.builder import Builder, Fault
from parsat.formula.evaluation import evaluate
from parsat.formula.functions import Slot, T
from parsat.formula.names import declare, shown, spelling, suggestion
from parsat.formula.parser import parse_text
from parsat.formula.reading import POSITION
from parsat.measures.domain import Array, Domain
from parsat.measures.functions import FUNCTIONS

_COLUMNS = ("time", "energy", "max_total", "steps", "status", "folder", "message")  # Of a sweep's table.


class Call(NamedTuple):
    function: str
    field: sympy.Expr
    numbers: tuple[sympy.Expr, ...]


@dataclass(frozen=True)
class _Builder(Builder):
    """Puts a symbol in the place of each call that sums a field up. `varying` has the names of what is no number."""

    axes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    varying: Mapping[sympy.Symbol, str] = field(default_factory=dict)
    calls: dict[sympy.Symbol, Call] = field(default_factory=dict)

    def check_function(self, given: str) -> None:
        name = spelling(given)
        if name not in FUNCTIONS:
            try:
                super().check_function(given)
            except Fault as fault:
                hint = suggestion(name, [*FUNCTIONS, *elementary.FUNCTIONS])
                is_slip = any(repr(function) in hint for function in FUNCTIONS)
                others = "" if is_slip else f" Measures also have {', '.join(FUNCTIONS)}."
                raise Fault(f"the function {name!r} is unknown. {hint}" if is_slip else f"{fault}{others}") from None

    def call(self, given: str, args: Sequence[sympy.Expr]) -> sympy.Expr:
        name = spelling(given)
        if name in ("min", "max") and len(args) == 1:
            raise Fault(f"{name} compares two or more values. Over the domain, write {name}imum(...).")
        if name not in FUNCTIONS:
            return super().call(given, args)
        wanted = ("f", *(self.axes if name == "at" else FUNCTIONS[name][1]))
        if len(args) != len(wanted):
            raise Fault(f"{name} has {len(args)} argument(s). Write {name}({', '.join(wanted)}).")
        if name == "front" and len(self.axes) > 1:
            raise Fault(
                f"front needs a 1D grid, and this is {len(self.axes)}D. For an area, write integral(f > level)."
            )
        for number, what in zip(args[1:], wanted[1:], strict=True):
            self.require_number(number, f"the {what} of {name}")
            low, high = self.axes.get(what, (-math.inf, math.inf))
            if number.is_Number and not low <= float(number) <= high:
                raise Fault(f"{what} = {float(number):g} lies outside the box. Choose from {low:g} to {high:g}.")
        symbol = Slot(f"m{len(self.calls)}", real=True)
        self.calls[symbol] = Call(name, args[0], tuple(args[1:]))
        return symbol

    def require_number(self, expr: sympy.Expr, what: str) -> None:
        if names := sorted(self.varying[symbol] for symbol in expr.free_symbols & set(self.varying)):
            raise Fault(
                f"{what} must be one number, but {names[0]} differs from cell to cell. "
                f"Sum it up, as in integral({names[0]}) or maximum({names[0]})."
            )


class Measures:
    """Reads and works out the measures of one model on one box.

    `model` and `grid` are descriptions. `named` are measures by name, which later ones may use.
    """

    def __init__(self, model: Mapping[str, Any], grid: Mapping[str, Any], named: Any = None) -> None:
        named = {} if named is None else named
        if not isinstance(named, Mapping):
            raise InputError(
                f'measures must give a formula for each name, such as peak = "maximum(sigma)", not {shown(named)}.'
            )
        periodic = grid.get("periodic") or ""
        axes = {name: (-math.inf, math.inf) if name in periodic else grid[name] for name in "xyzr" if grid.get(name)}
        species, parameters = model["species"], model.get("parameters") or {}
        self._data = list(model.get("data") or ())
        variables = [*species, *(model.get("fields") or ()), *self._data]
        self._variables = {Slot(f"v{i}", real=True): name for i, name in enumerate(variables)}
        self._names: dict[str, sympy.Expr] = {name: symbol for symbol, name in self._variables.items()}
        self._names |= {name: POSITION[name] for name in (*axes, "r")}
        varying = {symbol: name for name, symbol in self._names.items()}
        self._names |= {"sigma": sympy.Add(*(self._names[name] for name in species)), "t": T}
        self._names |= {name: elementary.constant(float(value)) for name, value in parameters.items()}
        self._builder = _Builder(self._names, list(POSITION), kernels=True, axes=axes, varying=varying)
        self._read: dict[str, sympy.Expr] = {}
        self.named: dict[str, str] = {}
        for name, formula in zip(declare(named, "measure", species, parameters), named.values(), strict=True):
            if name in (*variables, *_COLUMNS, *(f"mass_{each}" for each in species)):
                meaning = "a field or data" if name in variables else "a column of a sweep's table"
                raise InputError(f"The measure name {name!r} is taken: it is {meaning}. Choose another.")
            self._names[name], self.named[name] = self._expression(formula, f"measures.{name}"), formula

    def _expression(self, formula: Any, what: str) -> sympy.Expr:
        if not isinstance(formula, str):
            raise InputError(f'{what} must be a formula in quotes, such as "maximum(sigma)", not {shown(formula)}.')
        if formula not in self._read:
            try:
                expr = parse_text(formula, self._builder)
                self._builder.require_number(expr, "the result")
            except Fault as fault:
                raise InputError(f"In {what} = {shown(formula)}, {fault}") from None
            self._read[formula] = expr
        return self._read[formula]

    def check(self, formula: Any) -> None:
        self._expression(formula, "measure")

    def parts(self, formula: Any) -> tuple[set[str], list[sympy.Expr]]:
        """Return the functions that a measure calls, and its expressions, in which a `Slot` follows the state."""
        functions, expressions = set[str](), [self._expression(formula, "measure")]
        for expr in expressions:  # It grows as it is read.
            for call in filter(None, map(self._builder.calls.get, sorted(expr.atoms(Slot), key=str))):
                functions.add(call.function)
                expressions += [call.field, *call.numbers]
        fixed = {symbol: sympy.Symbol(name) for symbol, name in self._variables.items() if name in self._data}
        return functions, [expr.xreplace(fixed) for expr in expressions]

    def value(self, formula: Any, domain: Domain, time: float, read: Callable[[str], Array]) -> float:
        """Return the measure of a state. `read` gives this rank's cells of a species, field or datum. Collective."""

        @cache
        def value_of(symbol: sympy.Symbol) -> Array | float:
            if symbol in self._variables:
                return read(self._variables[symbol])
            call = self._builder.calls[symbol]
            numbers = [float(worked_out(number)) for number in call.numbers]
            if not all(map(math.isfinite, numbers)):
                return math.nan
            return FUNCTIONS[call.function][0](domain, worked_out(call.field, **domain.positions), *numbers)

        def worked_out(expr: sympy.Expr, **positions: Array) -> Array:
            slots = sorted(expr.atoms(Slot), key=str)  # In one order, since each may call on the other ranks.
            values = {slot: value_of(slot) for slot in slots}
            return evaluate(expr, values, t=time, dimension=domain.dimension, **positions)

        expr = self._expression(formula, "measure")
        try:
            with np.errstate(all="ignore"):
                return float(worked_out(expr))
        finally:
            value_of.cache_clear()  # The two functions refer to each other, and would keep the fields for a while.
