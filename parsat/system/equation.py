"""The terms of one problem, with its mobility and saturation, ready to be placed on any window of the grid."""

import math

import numpy as np
import sympy

from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import SIGMA, below, choose, maximum, minimum
from parsat.model.model import Model
from parsat.terms.entropy import ConcaveEntropy, Entropy, singularities
from parsat.terms.forcing import Forcing
from parsat.terms.gradient import Gradient
from parsat.terms.interaction import Nonlocal
from parsat.terms.pointwise import Pointwise
from parsat.terms.potential import Potential
from parsat.terms.problem import Problem
from parsat.terms.reaction import Outflux, Reaction
from parsat.terms.reservoir import Reservoir
from parsat.terms.term import CEILING, ENERGY, MASS, POSITIVE, Term

KINDS: tuple[type[Term], ...] = (
    Entropy,
    ConcaveEntropy,
    Potential,
    Nonlocal,
    Gradient,
    Forcing,
    Reaction,
    Outflux,
    Reservoir,
)
# Over this last part of the way to the bound, psi is a straight line. One such as (1 - sigma)**0.5 would otherwise
# jump between neighbouring floating-point numbers by more than the solver's tolerance.
_KNEE = 2.0**-33


class Equation:
    """Creating one is collective. With `published`, each species takes psi from its own downwind cell, whatever M is.

    Attributes:
        species, columns, unknowns: How many numbers a cell has: densities, all of the state, and in a linear system.
        singular_below, singular_above: Whether the entropy's slope is infinite in vacuum, and at the bound.
        closed: Whether each species keeps its mass.
    """

    def __init__(self, problem: Problem, order: int, published: bool = False) -> None:
        self.problem, self.model, self.grid, self.clock = problem, problem.model, problem.grid, problem.clock
        model, self.order, self.bound = problem.model, order, problem.model.bound
        self.terms = [term for kind in KINDS for term in kind.of(problem)]
        self.species = self.columns = self.unknowns = len(model.species)
        for term in self.terms:
            term.first_unknown, self.unknowns = self.unknowns, self.unknowns + term.unknowns
        singular_below, self.singular_above = singularities(model)
        self.singular_below = bool(singular_below.any())
        self.closed = not any(term.opening for term in self.terms)
        self.timed = any(term.timed for term in self.terms)
        self.psi = None if model.saturation is None else _psi(model, model.saturation)
        self.free_psi = 1.0 if model.saturation is None else float(evaluate(model.saturation, model.values, sigma=0.0))
        self.mobility = self.mobility_slopes = None
        self.cross_mobility = False
        if (matrix := model.mobility) is not None:
            self.mobility = Pointwise(list(matrix), model.symbols, model.values)
            slopes = [derivative(entry, symbol) for symbol in model.symbols for entry in matrix]
            self.mobility_slopes = Pointwise(slopes, model.symbols, model.values)
            self.cross_mobility = any(matrix[p, q] != 0 for p, q in np.ndindex(*matrix.shape) if p != q)
        self.shared_psi = self.cross_mobility and self.psi is not None and not published

    def guarantees(self, total: float, *more: tuple[str, str]) -> dict[str, str | None]:
        """Return each guarantee with None if it holds, or else with the reasons why not, `more` among them."""
        caveats = [*(caveat for term in self.terms for caveat in term.caveats(total)), *more]
        if self.cross_mobility and self.psi is not None and not self.shared_psi:
            caveats.append(
                (ENERGY, "the published scheme can raise it when a saturation meets a non-diagonal mobility")
            )
        if math.isinf(self.bound):
            caveats.append((CEILING, "no saturation sets one"))
        return {
            name: "; ".join(dict.fromkeys(reason for voided, reason in caveats if voided == name)) or None
            for name in (POSITIVE, CEILING, MASS, ENERGY)
        }


def _psi(model: Model, psi: sympy.Expr) -> Pointwise:
    """Return psi and its slope as functions of sigma. At the bound, the slope is the one from below."""
    total, knee, bound = sympy.symbols("s0 knee bound", real=True)
    formulas, values = [psi, derivative(psi, SIGMA)], dict(model.values)
    if math.isfinite(model.bound):
        values |= {knee: model.bound * (1 - _KNEE), bound: model.bound}
        height, rise = (formula.xreplace({SIGMA: minimum(SIGMA, knee)}) for formula in formulas)
        fade = minimum(maximum((bound - SIGMA) / (bound - knee), 0), 1)
        formulas = [maximum(height, 0) * fade, choose(below(SIGMA, knee), rise, -height / (bound - knee))]
    return Pointwise(formulas, [total], values)
