"""What can be proved of a problem's steps, and the reasons why the rest cannot."""

import math
from collections.abc import Iterator
from typing import Any

import sympy

from parsat.scheme.problem import Problem

POSITIVE, CEILING = "every density stays at least 0", "the total stays below a bound"
MASS, ENERGY = "each species keeps its mass", "the energy falls"


def guarantees(problem: Problem, total: float, caveat: str) -> dict[str, str | None]:
    """Return each guarantee with None if it holds, or else with the reasons why not.

    `total` is a typical total density, and `caveat` the stepper's reason, if it has one, why the energy need not fall.
    """
    model = problem.model
    opening = ["there is a source"] * (model.source is not None) + ["a wall is open"] * problem.has_open_wall
    reasons = {
        POSITIVE: [],
        CEILING: [problem.overfilling, "no saturation sets one" * math.isinf(model.bound)],
        MASS: opening,
        ENERGY: [*model.energy_caveats(total), *_against_the_energy(problem), *opening, caveat],
    }
    return {name: "; ".join(dict.fromkeys(filter(None, texts))) or None for name, texts in reasons.items()}


def _against_the_energy(problem: Problem) -> Iterator[str]:
    model, form = problem.model, problem.form
    if any(parts.response != 0 for parts in form.xi):
        yield "the potential depends on the species or the fields"
    if problem.interaction and (pair := problem.interaction.one_way):
        yield "the interaction is one-way: W[{0}][{1}](x) is not W[{1}][{0}](-x)".format(*pair)
    if model.drift:
        yield "there is a drift"
    if model.diffusion and problem.temperatures is None:
        yield "there is a diffusion outside the energy"
    elif model.diffusion and form.bounded and not _alike(problem):
        yield "under a saturation, diffusion swaps species that feel different forces"
    elif problem.cross_mobility and form.psi is not None and not form.shared_psi:
        yield "the published scheme can raise it when a saturation meets a non-diagonal mobility"


def _alike(problem: Problem) -> bool:
    """Return whether all species have the same xi."""

    def same(first: Any, other: Any) -> bool:
        return first is other or (isinstance(first, sympy.Expr | float) and first == other)

    model, none = problem.model, [()] * problem.species
    kappa = none if model.gradient is None else model.gradient.tolist()
    terms = zip(problem.form.xi, problem.potential, model.interaction or none, kappa, strict=True)
    first, *others = ([*parts, potential, *kernels, *row] for parts, potential, kernels, row in terms)
    return all(all(map(same, first, other)) for other in others)
