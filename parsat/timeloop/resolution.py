"""Notice a state that its grid cannot show: one with much of its mass in peaks that are a cell or two wide."""

import numpy as np

from parsat.measures.domain import Array, Domain
from parsat.measures.state import domain_of
from parsat.timeloop.subject import Subject

_SHARP = 10  # A peak falls by this factor within two cells on both sides if its deviation is below one cell.
_MUCH = 0.25  # Of a species' mass.
_FEWEST = 8  # An axis with fewer cells is not meant to resolve anything.
_TRACE = 1e-9  # Of the largest mass. A species with less has died out, and its shape is round-off.


def unresolved(simulation: Subject) -> str:
    """Return a sentence on what is unresolved, or nothing. Collective."""
    domain, species = domain_of(simulation), simulation.model.species
    densities = np.moveaxis(simulation.evolution.density(), -1, 0)[: len(species)]
    masses = [domain.integral(density) for density in densities]
    for name, density, mass in zip(species, densities, masses, strict=True):
        if (
            mass > _TRACE * max(masses)
            and (share := domain.integral(density * _is_peak(domain, density)) / mass) > _MUCH
        ):
            return f"{share:.0%} of {name} lies in peaks that are a cell or two wide"
    return ""


def _is_peak(domain: Domain, density: Array) -> Array:
    found = np.zeros(density.shape, bool)
    for axis, line in enumerate(domain.lines):
        if line.cells >= _FEWEST:  # Beside a wall, the one side that there is decides.
            found |= density > _SHARP * np.fmax(domain.shifted(density, axis, -2), domain.shifted(density, axis, 2))
    return found
