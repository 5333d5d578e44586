"""The symbols and functions that formulas are made of."""

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import sympy

X, Y, Z, T, R, SIGMA = sympy.symbols("x y z t r sigma", real=True)
DIMENSION = sympy.Symbol("dimension", real=True)  # Named kernels depend on it, and a model has no grid.


class Slot(sympy.Symbol):
    """A species or a parameter, under a made-up name so that the user's text never reaches generated code."""


def constant(value: float) -> sympy.Expr:
    """Return `value` as a SymPy number that prints with all its bits."""
    if value.is_integer() and abs(value) < 2**31:
        return sympy.Integer(int(value))
    return sympy.Float(value, 17)


class RealFunction(sympy.Function):
    """A function that SymPy treats as a real black box.

    SymPy's own versions reason about complex arguments, which can take minutes, and have derivatives that hold
    DiracDelta. These have the derivative that holds almost everywhere.
    """

    is_real = True
    _imp_: Callable[..., Any]  # The NumPy version, under the name that SymPy looks for.
    slopes: Callable[..., tuple[Any, ...]]

    @classmethod
    def eval(cls, *args: sympy.Expr) -> sympy.Expr | None:
        if not all(arg.is_Number for arg in args):
            return None
        with np.errstate(all="ignore"):
            return constant(float(cls._imp_(*map(float, args))))

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.One * self.slopes(*self.args)[argindex - 1]


class noise(sympy.Function):
    """A random number for each cell. Sampling replaces it, since only the grid knows the cells."""

    is_real = True


def define(name: str, array: Callable[..., Any], slopes: Callable[..., tuple[Any, ...]]) -> Any:
    """Return a RealFunction, given its NumPy version and its partial derivatives."""
    members = {"_imp_": staticmethod(array), "slopes": staticmethod(slopes), "__module__": __name__}
    return type(name, (RealFunction,), members)


def _comparison(name: str, test: Callable[..., Any]) -> Any:
    # A NaN stays one, so that a comparison cannot hide a formula that is undefined.
    def array(a: Any, b: Any) -> Any:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))

    return define(name, array, lambda a, b: (0, 0))


def _special(name: str, slope: Callable[..., Any]) -> Any:
    def array(a: Any) -> Any:
        return getattr(import_module("scipy.special"), name.lower())(a)  # Few models need this slow import.

    return define(name, array, lambda a: (slope(a),))


def _where(condition: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


below = _comparison("below", np.less)
at_most = _comparison("at_most", np.less_equal)
same = _comparison("same", np.equal)
choose: Any = define("choose", _where, lambda c, a, b: (0, choose(c, 1, 0), choose(c, 0, 1)))
held = define("held", lambda a: a, lambda a: (1,))  # Its argument, hidden from SymPy's rewriting.
signum = define("signum", np.sign, lambda a: (0,))
absolute = define("absolute", np.abs, lambda a: (signum(a),))
minimum = define("minimum", np.minimum, lambda a, b: (at_most(a, b), below(b, a)))
maximum = define("maximum", np.maximum, lambda a, b: (at_most(b, a), below(a, b)))
tan: Any = define("tan", np.tan, lambda a: (1 + tan(a) ** 2,))
asin = define("asin", np.arcsin, lambda a: (1 / sympy.sqrt(1 - a**2),))
acos = define("acos", np.arccos, lambda a: (-1 / sympy.sqrt(1 - a**2),))
atan = define("atan", np.arctan, lambda a: (1 / (1 + a**2),))
angle = define("angle", np.arctan2, lambda a, b: (b / (a**2 + b**2), -a / (a**2 + b**2)))
sinh: Any = define("sinh", np.sinh, lambda a: (cosh(a),))
cosh: Any = define("cosh", np.cosh, lambda a: (sinh(a),))
tanh: Any = define("tanh", np.tanh, lambda a: (1 - tanh(a) ** 2,))
asinh = define("asinh", np.arcsinh, lambda a: (1 / sympy.sqrt(a**2 + 1),))
acosh = define("acosh", np.arccosh, lambda a: (1 / sympy.sqrt(a**2 - 1),))
atanh = define("atanh", np.arctanh, lambda a: (1 / (1 - a**2),))
floor = define("floor", np.floor, lambda a: (0,))
mod = define("mod", np.mod, lambda a, b: (1, -floor(a / b)))
erf = _special("erf", lambda a: constant(2 / math.sqrt(math.pi)) * sympy.exp(-(a**2)))
erfc = _special("erfc", lambda a: -erf.slopes(a)[0])
J0: Any = _special("J0", lambda a: -J1(a))
J1: Any = _special("J1", lambda a: choose(a, J0(a) - J1(a) / a, sympy.S.Half))
I0: Any = _special("I0", lambda a: I1(a))  # noqa: PLW0108 (I1 does not exist yet)
I1: Any = _special("I1", lambda a: choose(a, I0(a) - I1(a) / a, sympy.S.Half))
K0: Any = _special("K0", lambda a: -K1(a))
K1: Any = _special("K1", lambda a: -K0(a) - K1(a) / a)


def exp(power: sympy.Expr) -> sympy.Expr:
    # SymPy would turn exp(n log(3 x)) into 3**n x**n, however large n is.
    return sympy.exp(held(power) if power.has(sympy.log) and power.func is not held else power)


def _unsimplified(function: sympy.FunctionClass) -> Callable[[sympy.Expr], sympy.Expr]:
    # SymPy's search for special values takes milliseconds a call, and can bring in complex numbers.
    return lambda argument: function(argument, evaluate=False)


log, sin, cos = map(_unsimplified, (sympy.log, sympy.sin, sympy.cos))


def raised(base: sympy.Expr, power: sympy.Expr) -> sympy.Expr:
    """Return base**power, without SymPy's search for complex branches, whose cost is exponential in the nesting."""
    if power.is_Integer:
        return base**power
    plain = base.is_Atom or isinstance(base, RealFunction) or (base.is_Add and base.is_real)
    simple = power.func is held or all(term.as_coeff_Mul()[1].is_Atom for term in sympy.Add.make_args(power))
    return (base if plain else held(base)) ** (power if simple else held(power))


def sqrt(square: sympy.Expr) -> sympy.Expr:
    return raised(square, sympy.S.Half)


# What a formula may call: the number of arguments (None for two or more), and the function.
FUNCTIONS: dict[str, tuple[int | None, Callable[..., sympy.Expr]]] = {
    **{f.__name__: (1, f) for f in (exp, sqrt, erf, noise)},
    **{f.__name__: (1, f) for f in (tan, asin, acos, atan, sinh, cosh, tanh, asinh, acosh, atanh)},
    **{"arc" + f.__name__[1:]: (1, f) for f in (asin, acos, atan, asinh, acosh, atanh)},
    "sin": (1, sin),
    "cos": (1, cos),
    "log": (1, log),
    "ln": (1, log),
    "log2": (1, lambda a: log(a) / constant(math.log(2))),
    "log10": (1, lambda a: log(a) / constant(math.log(10))),
    "abs": (1, absolute),
    "sign": (1, signum),
    "min": (None, minimum),
    "max": (None, maximum),
    "atan2": (2, angle),
    "arctan2": (2, angle),
    "where": (3, choose),
}
# These names are popular for parameters too, and a model that declares one hides the function.
UNRESERVED: dict[str, tuple[int | None, Callable[..., sympy.Expr]]] = {
    **{f.__name__: (1, f) for f in (floor, erfc, J0, J1, I0, I1, K0, K1)},
    "mod": (2, mod),
    "besselj": (2, lambda order, a: (J0, J1)[order](a)),
    "besseli": (2, lambda order, a: (I0, I1)[order](a)),
    "besselk": (2, lambda order, a: (K0, K1)[order](a)),
}
FUNCTIONS |= UNRESERVED

COMPARISONS: dict[str, Callable[..., sympy.Expr]] = {
    "<": below,
    "<=": at_most,
    ">": lambda a, b: below(b, a),
    ">=": lambda a, b: at_most(b, a),
    "==": same,
    "!=": lambda a, b: 1 - same(a, b),
}
