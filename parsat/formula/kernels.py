"""Named kernels, as formulas of r. Each repels, so a minus sign makes it attract."""

import math
from collections.abc import Callable

import sympy

from parsat.formula.functions import DIMENSION, R, at_most, choose, constant, define, exp, maximum, raised, same

_PI = constant(math.pi)
# A cell centre that lies on the edge of a top hat is inside it, whichever way its distance was rounded.
_EDGE = constant(1 + 1e-12)


# Marks of a profile whose integral is 1, by which a grid can keep that integral. The second argument is the distance
# beyond which the profile is round-off, or 0.
fading = define("fading", lambda profile, reach: profile, lambda profile, reach: (1, 0))
ball = define("ball", lambda profile, radius: profile, lambda profile, radius: (1, 0))


def unmarked(expr: sympy.Expr) -> sympy.Expr:
    """Return a formula with its named kernels written out."""
    return expr.replace(lambda part: part.func in (fading, ball), lambda part: part.args[0])


def _by_dimension(line: sympy.Expr, plane: sympy.Expr, space: sympy.Expr) -> sympy.Expr:
    return choose(same(DIMENSION, 1), line, choose(same(DIMENSION, 2), plane, space))


def gaussian(width: sympy.Expr) -> sympy.Expr:
    """The normal density with standard deviation `width`. Its integral is 1."""
    return fading(exp(-(R**2) / (2 * width**2)) / raised(2 * _PI * width**2, DIMENSION / 2), 9 * width)


def exponential(length: sympy.Expr) -> sympy.Expr:
    """exp(-r / length), scaled so that its integral is 1."""
    return fading(exp(-R / length) / (_by_dimension(2, 2 * _PI, 8 * _PI) * raised(length, DIMENSION)), 40 * length)


def tophat(radius: sympy.Expr) -> sympy.Expr:
    """A constant potential within `radius`. Its integral is 1."""
    return ball(at_most(R, _EDGE * radius) / (_by_dimension(2, _PI, 4 * _PI / 3) * raised(radius, DIMENSION)), radius)


def cone(radius: sympy.Expr) -> sympy.Expr:
    """The potential of a force of size 1 within `radius`."""
    return maximum(radius - R, 0)


def morse(repulsion: sympy.Expr, near: sympy.Expr, attraction: sympy.Expr, far: sympy.Expr) -> sympy.Expr:
    """Repulsion with the range `near`, less attraction with the range `far`."""
    return repulsion * exp(-R / near) - attraction * exp(-R / far)


def newtonian() -> sympy.Expr:
    """The solution of -Laplacian W = delta in the whole space."""
    return _by_dimension(-R / 2, -sympy.log(R) / (2 * _PI), 1 / (4 * _PI * R))


KERNELS: dict[str, tuple[int | None, Callable[..., sympy.Expr]]] = {
    kernel.__name__: (kernel.__code__.co_argcount, kernel)
    for kernel in (gaussian, exponential, tophat, cone, morse, newtonian)
}
