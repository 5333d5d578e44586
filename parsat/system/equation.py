"""The terms of one problem, with its mobility and saturation, ready to be placed on any window of the grid."""

import math

import numpy as np
import sympy

from parsat.formula.evaluation import derivative, evaluate
from parsat.formula.functions import SIGMA, below, choose, maximum, minimum
from parsat.model.model import Model
from parsat.terms.diffusion import Diffusion
from parsat.terms.drift import Drift
from parsat.terms.entropy import ConcaveEntropy, Entropy, ceiling, singularities
from parsat.terms.forcing import Forcing
from parsat.terms.formulas import Formulas
from parsat.terms.gradient import Gradient
from parsat.terms.instant import Instant
from parsat.terms.interaction import Nonlocal
from parsat.terms.pointwise import Pointwise
from parsat.terms.potential import Potential
from parsat.terms.problem import Problem
from parsat.terms.reaction import Outflux, Reaction
from parsat.terms.reservoir import Reservoir
from parsat.terms.response import Response
from parsat.terms.sensing import Sensing
from parsat.terms.term import CEILING, ENERGY, MASS, POSITIVE, Term

# A wall and an instant field act on what the terms before them have added.
KINDS: tuple[type[Term], ...] = (
    Sensing,
    Entropy,
    ConcaveEntropy,
    Potential,
    Response,
    Nonlocal,
    Gradient,
    Drift,
    Diffusion,
    Forcing,
    Reaction,
    Outflux,
    Reservoir,
    Instant,
)
# Over this last part of the way to the bound, psi is a straight line. One such as (1 - sigma)**0.5 would otherwise
# jump between neighbouring floating-point numbers by more than the solver's tolerance.
_KNEE = 2.0**-33


class Equation:
    """Creating one is collective. With `published`, each species takes psi from its own downwind cell, whatever M is.

    Attributes:
        species, columns, unknowns: How many numbers a cell has: densities, all of the state, and in a linear system.
        instant: The columns that have no time derivative.
        bound: The largest total that a state can have.
        singular_below, singular_above: Whether the entropy's slope is infinite in vacuum, and at the bound.
        closed: Whether each species keeps its mass.
    """

    def __init__(self, problem: Problem, order: int, published: bool = False) -> None:
        self.problem, self.model, self.grid, self.clock = problem, problem.model, problem.grid, problem.clock
        model, self.order, self.bound = problem.model, order, ceiling(problem)
        self.terms = [term for kind in KINDS for term in kind.of(problem)]
        self.species, self.columns, self.unknowns = len(model.species), len(model.columns), len(model.columns)
        self.instant = [term.column for term in self.terms if isinstance(term, Instant)]
        for term in self.terms:
            term.first_unknown, self.unknowns = self.unknowns, self.unknowns + term.unknowns
        singular_below, self.singular_above = singularities(model)
        self.singular_below = bool(singular_below.any())
        self.closed = not any(term.opening for term in self.terms)
        self.timed = any(term.timed for term in self.terms)
        self.psi = None if model.saturation is None else _psi(model, model.saturation, self.bound > model.bound)
        self.free_psi = 1.0 if model.saturation is None else float(evaluate(model.saturation, model.values, sigma=0.0))
        self.mobility = None
        self.cross_mobility = False
        if (matrix := model.mobility) is not None:
            self.mobility = Formulas(problem, list(matrix), "mobility")
            self.timed |= bool(self.mobility.timed)
            self.cross_mobility = any(matrix[p, q] != 0 for p, q in np.ndindex(*matrix.shape) if p != q)
        self.shared_psi = self.cross_mobility and self.psi is not None and not published

    def guarantees(self, total: float, *more: tuple[str, str]) -> dict[str, str | None]:
        """Return each guarantee with None if it holds, or else with the reasons why not, `more` among them."""
        caveats = [*(caveat for term in self.terms for caveat in term.caveats(total)), *more]
        if self.cross_mobility and self.psi is not None and not self.shared_psi:
            caveats.append(
                (ENERGY, "the published scheme can raise it when a saturation meets a non-diagonal mobility")
            )
        if math.isinf(self.model.bound):
            caveats.append((CEILING, "no saturation sets one"))
        return {
            name: "; ".join(dict.fromkeys(reason for voided, reason in caveats if voided == name)) or None
            for name in (POSITIVE, CEILING, MASS, ENERGY)
        }


def _psi(model: Model, psi: sympy.Expr, passable: bool) -> Pointwise:
    """Return psi and its slope as functions of sigma. At the bound, the slope is the one from below.

    If the bound is `passable`, psi is flat beyond it.
    """
    total, knee, bound = sympy.symbols("s0 knee bound", real=True)
    formulas, values = [psi, derivative(psi, SIGMA)], dict(model.values)
    if math.isfinite(model.bound):
        values |= {knee: model.bound * (1 - _KNEE), bound: model.bound}
        height, rise = (formula.xreplace({SIGMA: minimum(SIGMA, knee)}) for formula in formulas)
        fade = minimum(maximum((bound - SIGMA) / (bound - knee), 0), 1)
        formulas = [maximum(height, 0) * fade, choose(below(SIGMA, knee), rise, -height / (bound - knee))]
        formulas[1] = choose(below(bound, SIGMA), 0, formulas[1]) if passable else formulas[1]
    return Pointwise(formulas, [total], values)
