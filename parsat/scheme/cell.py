"""What the scheme needs in one cell, as graphs: xi, psi, the sources and the energy."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import sympy

from parsat.compiler.graph import ONE, ZERO, Node, apply, formula, larger, like, node, numbers, smaller, summed, where
from parsat.compiler.lowering import undefined
from parsat.formula.functions import DIMENSION, SIGMA, R, T, X, Y, Z
from parsat.model.saturation import KNEE
from parsat.scheme.form import Form

EPS = float(np.finfo(float).eps)
FLOOR = 1e-30  # Of a species' size: where log(rho) is taken in vacuum.
LIMIT = 1e-150  # Stands in for 0 where a source, such as rho log rho, has only a limit there.
# Densities below this part of their species' largest cause no growth. They are the solver's round-off, which would
# otherwise turn into colonies far ahead of a front.
CUT_OFF = 1e-13


class Numbers:
    """What all cells share, in the order of `Problem.constants` and of `Stage.numbers`."""

    def __init__(self, form: Form) -> None:
        self.form, species, columns = form, form.species, len(form.columns)
        counts = (4, species, species**2 * form.gradient, form.dimension, len(form.parameters))
        given = iter(numbers("constants", sum(counts)))
        limits, self.temperatures, kappa, self.reciprocals, parameters = (list(islice(given, n)) for n in counts)
        # The bound alpha; psi(0); the fitted flux's c; and the factor of the room's entropy.
        self.bound, self.free_psi, self.steepest_psi, self.room_temperature = limits
        self.kappa = [kappa[p * species : (p + 1) * species] for p in range(species)]
        self.time, self.length, self.smoothing, self.calm, *more = numbers("stage", 4 + 2 * columns)
        self.scale, self.lengths = more[:columns], more[columns:]
        self.floors = [FLOOR * size for size in self.scale[:species]]
        self.symbols = dict(zip(form.parameters, parameters, strict=True))
        self.symbols |= {T: self.time, DIMENSION: node(form.space)}

    def psi(self, sigma: Node) -> Node:
        """At the bound its slope is the one from below."""
        form, knee = self.form, self.bound * (1 - KNEE)
        if form.psi is None:
            return ONE
        height = formula(form.psi, self.symbols | {SIGMA: at_least(sigma, self.floors[0])})
        if not form.bounded:
            return height
        line = (self.bound - sigma) * (formula(form.psi, self.symbols | {SIGMA: knee}) / (self.bound - knee))
        line = larger(line, 0) if form.passable else at_least(line, 0)
        return where(sigma < knee, larger(height, 0), line)


def at_least(value: Node, floor: Node | float) -> Node:
    """Return a value raised to a floor. Its slopes stay, or Newton's method could not leave the floor."""
    return like(larger(value, floor), value)


def log(value: Node) -> Node:
    return apply("log", value)


class Point:
    """Values of the variables at some place, at which the model's formulas can be taken."""

    def __init__(self, shared: Numbers, variables: Sequence[Node], place: Sequence[Node]) -> None:
        self.shared, self.variables, self.place = shared, list(variables), list(place)
        self.density = self.variables[: shared.form.species]
        self.sigma = summed(self.density)

    def value(self, expr: sympy.Expr) -> Node:
        """Return a formula's value. It may be singular in vacuum."""
        return formula(expr, self._floored)

    def entropy(self, expr: sympy.Expr) -> Node:
        """Return the value of a formula that may be singular at the bound too."""
        return formula(expr, self._within)

    def rate(self, expr: sympy.Expr) -> Node:
        """Return a source's value, which in vacuum is exact, or else its limit."""
        exact = formula(expr, self._exact)
        if expr.is_polynomial(SIGMA, *self.shared.form.variables[: len(self.density)]):
            return exact
        limit = formula(expr, self._symbols([at_least(rho, LIMIT) for rho in self.density]))
        return like(where(undefined(exact), limit, exact), limit)

    def growth(self, expr: sympy.Expr) -> Node:
        """Return a species' source. It is also taken with faint densities faded out, and the lower rate counts."""
        return smaller(self.rate(expr), self._faded.rate(expr))

    @cached_property
    def _faded(self) -> "Point":
        pairs = zip(self.density, self.shared.scale, strict=False)
        faded = [smaller(rho, larger(2 * rho - CUT_OFF * size, 0)) for rho, size in pairs]
        return Point(self.shared, [*faded, *self.variables[len(faded) :]], self.place)

    @cached_property
    def _exact(self) -> dict[sympy.Symbol, Node]:
        return self._symbols([at_least(rho, 0) for rho in self.density])

    @cached_property
    def _floored(self) -> dict[sympy.Symbol, Node]:
        return self._symbols(list(map(at_least, self.density, self.shared.floors)))

    @cached_property
    def _within(self) -> dict[sympy.Symbol, Node]:
        form, found = self.shared.form, self._floored
        if not form.bounded or form.passable:
            return found
        shrink = smaller(1, self.shared.bound * (1 - 2 * form.species * EPS) / found[SIGMA])
        return found | {s: like(found[s] * shrink, found[s]) for s in (SIGMA, *form.variables[: form.species])}

    def _symbols(self, density: list[Node]) -> dict[sympy.Symbol, Node]:
        form = self.shared.form
        found = dict(zip(form.variables, [*density, *self.variables[len(density) :]], strict=True))
        found |= dict(zip(form.place, self.place, strict=True)) | self.shared.symbols | {SIGMA: summed(density)}
        return found | {R: apply("sqrt", summed(found[x] * found[x] for x in (X, Y, Z) if x in found))}


class Distant(NamedTuple):
    """What a cell takes from afar, by species."""

    potential: list[Node]
    convolution: list[Node]  # W * rho.
    old_convolution: list[Node]  # The same as `convolution`, unless the stage is the paper's step.
    mu: list[Node]


def xi(new: Point, old: Point, distant: Distant, for_entropy: Point | None = None) -> list[Node]:
    """The variation of the energy: (3.7f) to (3.7h) of the paper.

    The paper's step takes the mean of the two times for W, and the old time for a concave entropy. Then neither can
    raise the energy.
    """
    found = []
    for parts, potential, now, before, mu in zip(new.shared.form.xi, *distant, strict=True):
        local = (for_entropy or new).entropy(parts.convex) + old.entropy(parts.concave) + new.value(parts.response)
        found.append(local + potential + (now if now is before else (now + before) * 0.5) + mu)
    return found


def diffusion_entropy(point: Point) -> tuple[list[Node], list[Node]]:
    """Return the terms of the entropy that `diffusion` stands for, and its derivative by each species."""
    shared = point.shared
    if not shared.form.entropic:
        return [], [ZERO] * len(point.density)
    floored = map(larger, point.density, shared.floors)
    parts = [temperature * log(rho) for temperature, rho in zip(shared.temperatures, floored, strict=True)]
    room = larger(shared.bound - point.sigma, FLOOR * shared.bound) if shared.form.bounded else ZERO
    of_room = shared.room_temperature * log(room) if shared.form.bounded else ZERO
    terms = [rho * part for rho, part in zip(point.density, parts, strict=True)]
    return [*terms, room * of_room], [part - of_room for part in parts]


def energy(point: Point, distant: Distant) -> list[Node]:
    """Return the terms of the energy in a cell: (3.13) of the paper. The faces add those of the gradient."""
    terms = [point.entropy(entropy) for entropy in point.shared.form.entropies] + diffusion_entropy(point)[0]
    for rho, potential, convolution in zip(point.density, distant.potential, distant.convolution, strict=True):
        terms += [rho * potential, rho * convolution * 0.5]
    return terms
