"""Builds an expression from allowed parts only, and keeps it within limits that SymPy can handle quickly."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy

from parsat.formula.evaluation import evaluate
from parsat.formula.functions import FUNCTIONS, UNRESERVED, constant, noise, raised
from parsat.formula.kernels import KERNELS, unmarked
from parsat.formula.names import spelling, suggestion

MAX_LENGTH = 10_000
MAX_DEPTH = 30
MAX_POWER = 1000
MAX_FACTORS = 50  # The second derivative of a product grows as the cube of this.
MAX_SIZE = 20_000

_INSTEAD = {
    **dict.fromkeys(["pow", "power"], "Write a^b for a power."),
    **dict.fromkeys(["heaviside", "step", "indicator"], "Write a comparison, such as (x > 0), which is 0 or 1."),
    **dict.fromkeys(["if", "ifelse", "piecewise"], "Write where(condition, a, b)."),
    **dict.fromkeys(["rand", "random"], "Write noise(seed), which is uniform on (-1, 1)."),
    **dict.fromkeys(["fmod", "rem", "remainder"], "Write mod(a, b), which has the sign of b."),
    **dict.fromkeys(["ceil", "ceiling", "round"], "Write -floor(-a) to round up, and floor(a + 0.5) to the nearest."),
}
# Other solvers take the whole equation as text. Here each operator is a term of the model.
_OPERATORS = {
    **dict.fromkeys(
        ["laplace", "laplacian", "lap", "del2", "nabla", "nabla2"],
        "A formula holds no derivatives. For D * laplace(u), give the model diffusion = D.",
    ),
    **dict.fromkeys(
        ["grad", "gradient", "div", "divergence", "diff", "d_dx", "d_dy", "d_dz", "d2_dx2", "derivative"],
        "A formula holds no derivatives. Give transport as the model's diffusion, drift or potential.",
    ),
    **dict.fromkeys(["conv", "convolve", "integral"], "Give the kernel of a convolution as the model's interaction."),
}


class Fault(Exception):
    """What is wrong with a formula. The caller adds which formula it is."""


class Condition(NamedTuple):
    """A rule for an argument. The argument's value is NaN unless the parameters alone fix it."""

    argument: sympy.Expr
    holds: Callable[[float], bool]
    fault: str

    def check(self, values: Mapping[sympy.Symbol, float]) -> None:
        fixed = self.argument.free_symbols <= set(values) and not self.argument.has(noise)
        if not self.holds(float(evaluate(self.argument, values)) if fixed else math.nan):
            raise Fault(self.fault)


@dataclass(frozen=True)
class Builder:
    """What one kind of formula may use: `names`, and perhaps noise and named kernels. `others` are known elsewhere.

    With `offsets` the formula is a kernel, in which those of integral 1 stay marked as such.
    No expression depends on the parameters' values. The rules for those gather in `conditions`.
    """

    names: Mapping[str, sympy.Expr]
    others: Sequence[str] = ()
    noise: bool = False
    kernels: bool = False
    offsets: bool = False
    conditions: list[Condition] = field(default_factory=list)
    _sizes: dict[sympy.Expr, int] = field(default_factory=dict)

    def name(self, given: str) -> sympy.Expr:
        name = spelling(given)
        if name in self.names:
            return self.names[name]
        if name == "pi":
            return constant(math.pi)
        if name in UNRESERVED and name not in self.others:
            raise Fault(f"{name} is a function. Write {name}(...), or add {name} to the parameters.")
        if name in KERNELS or (name in FUNCTIONS and name not in UNRESERVED):
            raise Fault(f"{name} is a function. Write {name}({'' if name == 'newtonian' else '...'}).")
        if name in self.others:
            raise Fault(f"it cannot depend on {name}. It may use {', '.join([*self.names, 'pi'])}.")
        if name.lower() == "none":
            raise Fault(f"{given!r} is unknown. To do without a term, leave it out.")
        if name in ("e", "E"):
            raise Fault(f"{given!r} is unknown. Write exp(...) for a power of e, or add it to the parameters.")
        hint = suggestion(name, [*self.names, "pi"])
        raise Fault(f"the name {given[:80]!r} is unknown. {hint} A new name for a number goes in the parameters.")

    def check_function(self, given: str) -> None:
        name, table = spelling(given), FUNCTIONS | KERNELS
        if name in self.names or name in self.others or name == "pi":
            raise Fault(f"{name} is not a function. For a product, write {name}*(...).")
        if name not in table:
            hint = (_INSTEAD | _OPERATORS).get(name.lower()) or suggestion(name, table)
            raise Fault(f"the function {given[:80]!r} is unknown. {hint}")

    def call(self, given: str, args: Sequence[sympy.Expr]) -> sympy.Expr:
        self.check_function(given)
        name = spelling(given)
        count, function = (FUNCTIONS | KERNELS)[name]
        if len(args) < 2 if count is None else len(args) != count:
            raise Fault(f"{name} takes {'2 or more' if count is None else count} argument(s), not {len(args)}.")
        if function is noise and not self.noise:
            raise Fault("noise can be used only in initial data, potentials and masks.")
        if function is noise:
            fault = "the seed of noise must be a whole number, or a parameter that is one, as in noise(1)."
            self._require(Condition(args[0], float.is_integer, fault))
        if name.startswith("bessel") and args[0] not in (0, 1):
            raise Fault(f"the order of {name} must be 0 or 1. Higher ones follow from those by their recurrence.")
        if name in KERNELS:
            if not self.kernels:
                raise Fault(f"{name} can be used only in interactions, initial data, potentials and masks.")
            fault = f"the lengths in {name} must be positive. Put a minus sign before it for attraction."
            for length in args[1::2] if name == "morse" else args:
                self._require(Condition(length, lambda value: not value <= 0, fault))
            return self.apply(function if self.offsets else lambda *given: unmarked(function(*given)), *args)
        return self._pairwise(function, args) if count is None else self.apply(function, *args)

    def _require(self, condition: Condition) -> None:
        if condition.argument.free_symbols:
            self.conditions.append(condition)
        else:
            condition.check({})

    def _pairwise(self, function: Callable[..., sympy.Expr], args: Sequence[sympy.Expr]) -> sympy.Expr:
        if len(args) == 1:
            return args[0]
        half = len(args) // 2
        return self.apply(function, self._pairwise(function, args[:half]), self._pairwise(function, args[half:]))

    def power(self, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        _check_power(exponent)
        if base.is_Number and exponent.is_Number and not exponent.is_Integer:
            return self.number(float(evaluate(sympy.Pow(base, exponent, evaluate=False), {})))
        return self.apply(raised, base, exponent)

    def number(self, value: float) -> sympy.Expr:
        if not math.isfinite(value):
            raise Fault("a part of it is infinite or undefined, as 1/0, log(0), sqrt(-1) and 1e999 are.")
        return constant(value)

    def apply(self, function: Callable[..., sympy.Expr], *args: sympy.Expr) -> sympy.Expr:
        """Return function(*args). Every part is checked as it is made, before SymPy can spend time on it."""
        result = self._tidy(function(*args))
        if self._size(result) > MAX_SIZE:
            raise Fault(f"written out, it has more than {MAX_SIZE} parts, which is the limit. Simplify it.")
        return result

    def _tidy(self, expr: sympy.Expr) -> sympy.Expr:
        """Undo what SymPy's own simplification brings in: huge integers and powers, and symbolic constants."""
        if expr in self._sizes or expr.is_Symbol or (expr.is_Rational and max(abs(expr.p), expr.q) < 2**53):
            return expr
        if expr.is_Atom:
            return self.number(float(expr) if expr.is_extended_real else math.nan)
        args = tuple(self._tidy(arg) for arg in expr.args)
        if expr.is_Pow:
            _check_power(args[1])
        if expr.is_Mul and len(args) > MAX_FACTORS:
            raise Fault(f"it has a product of more than {MAX_FACTORS} factors, which is the limit. Simplify it.")
        if expr.func is not noise and all(arg.is_Number for arg in args):
            return self.number(float(evaluate(expr, {})))
        return expr if args == expr.args else expr.func(*args)

    def _size(self, expr: sympy.Expr) -> int:
        if expr.is_Atom:
            return 1
        if expr not in self._sizes:
            self._sizes[expr] = 1 + sum(self._size(arg) for arg in expr.args)
        return self._sizes[expr]


def _check_power(exponent: sympy.Expr) -> None:
    if exponent.is_Number and abs(exponent) > MAX_POWER:
        raise Fault(f"it has the power {float(exponent):g}, and the limit is {MAX_POWER}. Use exp and log instead.")
