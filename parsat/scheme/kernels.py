"""The compiled kernels of the scheme. Each is a function of a site, and all derivatives come from the graphs."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy

from parsat.compiler.graph import ONE, ZERO, Node, Slopes, apply, larger, ordered, summed, where
from parsat.compiler.kernel import Kernel
from parsat.compiler.lowering import undefined
from parsat.formula.functions import SIGMA
from parsat.runtime.signals import compiling
from parsat.scheme import cell
from parsat.scheme.flux import dissipation
from parsat.scheme.form import Form, Variant
from parsat.scheme.site import Crossing, Site, WallSite

Recipe = Callable[..., Kernel]  # Its first argument is a site.
CHANGE = "change_of_"  # Before an array's name, it names a change of that array.


@lru_cache(maxsize=256)
def compiled(recipe: Recipe, form: Form, variant: Variant, walls: bool, *arguments: Any) -> list[Kernel]:
    """Return the kernel for the interior, and then with `walls` that for each open wall."""
    with compiling():
        return [recipe(site, *arguments) for site in _sites(form, variant) if walls or site.interior]


@lru_cache(maxsize=8)
def _sites(form: Form, variant: Variant) -> list[Site]:
    return [Site(form, variant), *(WallSite(form, variant, wall) for wall in form.walls)]


def _rows(site: Site) -> list[Node]:
    local, fluxes = site.residual
    return list(map(Node.__add__, local, site.divergence(fluxes, len(local))))


def residual(site: Site) -> Kernel:
    return Kernel(_rows(site)[: len(site.form.columns)])


def mu(site: Site) -> Kernel:
    return Kernel([-row for row in site.divergence(list(map(site.gradient_fluxes, site.crossings)), site.form.species)])


def tangent(site: Site, arrays: tuple[Any, ...]) -> Kernel:
    """The change of all the residual's rows, for a small change of these arrays."""
    return Kernel(_changes(_rows(site), arrays))


def sensed(site: Site, formulas: tuple[sympy.Expr, ...], arrays: tuple[Any, ...]) -> Kernel:
    """The formulas that some fields are convolutions of, or their changes. Nothing is sensed outside the domain."""
    values = [site.inside(site.point.rate(formula)) for formula in formulas]
    return Kernel(_changes(values, arrays) if arrays else values)


def _changes(values: list[Node], arrays: tuple[Any, ...]) -> list[Node]:
    """`arrays` has the names of whole arrays, and (name, index) for single entries."""
    leaves = [each for each in ordered(values, {}) if each.name in ("row", "number")]
    leaves = [each for each in leaves if each.detail[0] in arrays or each.detail in arrays]
    slopes = Slopes({leaf: {0: apply(leaf.name, detail=(CHANGE + leaf.detail[0], leaf.detail[1]))} for leaf in leaves})
    return [slopes(value).get(0, ZERO) for value in values]


class Entry(NamedTuple):
    """The slope of row `p` by unknown `q`: within a cell if `axis` is -1, and otherwise of the flux across that axis.

    The second kind has two rows of numbers, by the lower and by the upper cell.
    """

    axis: int
    p: int
    q: int


def _by_unknowns(site: Site) -> Slopes:
    return Slopes({site.u[row]: {(q, 0): ONE} for q, row in enumerate(site.form.unknowns)}, matrix=True)


def _entries(site: Site) -> dict[Entry, list[Node]]:
    slopes, found = _by_unknowns(site), dict[Entry, list[Node]]()
    local, fluxes = site.residual if site.interior else (_rows(site), [])
    for axis, values in enumerate([local, *fluxes], -1):
        for p, value in enumerate(values):
            for q, _ in slopes(value):
                found[Entry(axis, p, q)] = [slopes(value).get((q, side), ZERO) for side in range(1 + (axis >= 0))]
    return found


@lru_cache(maxsize=256)
def pattern(form: Form, variant: Variant) -> tuple[tuple[Entry, ...], tuple[Entry, ...]]:
    """Return the entries that are not 0: first those that a wall adds to, and then the others."""
    with compiling():
        interior, *walls = map(_entries, _sites(form, variant))
    shared = {entry for entries in walls for entry in entries}
    return tuple(sorted(shared)), tuple(sorted(set(interior) - shared))


def entries(form: Form, variant: Variant) -> np.ndarray:
    """Return all of `pattern` as a table of (axis, p, q, the first row of numbers in `matrix`)."""
    every = [entry for part in pattern(form, variant) for entry in part]
    return np.column_stack([every, np.cumsum([0, *(1 + (entry.axis >= 0) for entry in every)])[:-1]])


def matrix(site: Site) -> Kernel:
    """The rows of all the entries in `pattern`."""
    found, (shared, others) = _entries(site), pattern(site.form, site.variant)
    return Kernel([row for entry in (*shared, *others * site.interior) for row in found.get(entry, [ZERO])])


def source_slopes(site: Site) -> list[dict[int, Node]]:
    """Return for each column its source's slopes, by variable."""
    slopes = Slopes({value: {q: ONE} for q, value in enumerate(site.point.variables)})
    return [slopes(source) for source in site.sources]


def varying(form: Form) -> list[int]:
    """Return the columns whose diffusion has to be watched."""
    constant = set(form.parameters).issuperset
    return [p for p, c in enumerate(form.columns) if p in form.floating or not constant(c.diffusion.free_symbols)]


def _least_diffusion(site: Site, p: int) -> Node:
    """Return D in the cell, or half way to the next if that is less. Where it is not finite it counts as negative."""
    formula, point = site.form.columns[p].diffusion, site.point
    values = [point.value(formula)]
    for each in site.crossings if formula.has(SIGMA, *site.form.variables) else ():
        middle = [(a + b) * 0.5 for a, b in zip(point.variables, each.face.right.point.variables, strict=True)]
        values.append(where(each.area > 0, cell.Point(site.shared, middle, point.place).value(formula), values[0]))
    least = -largest([-value for value in values])
    total = summed(values)
    return where(undefined(total - total), -math.inf, least)


def largest(values: Sequence[Node]) -> Node:
    return reduce(larger, values)


def measure(site: Site) -> Kernel:
    """The sums and the maxima that `State` holds, in its order."""
    form, point, species = site.form, site.point, site.form.species

    def over_faces(values: Iterable[Node]) -> Node:
        pairs = zip(site.crossings, values, strict=True)
        return site.inside(summed(each.where_open(each.span * value) for each, value in pairs))

    def over_cells(value: Node) -> Node:
        return site.inside(site.volume * value)

    gradient = over_faces(map(site.gradient_energy, site.crossings))
    dissipated = over_faces(dissipation(each.face, each.flows) * each.opened * site.acts for each in site.crossings)
    mobile = range(species if form.has_mobility else 0)
    moving = [over_faces(abs(each.flows[p].speed) for each in site.crossings) for p in mobile]
    moving += [over_faces(abs(each.flows[p].free) for each in site.crossings) for p in mobile]
    if not site.interior:
        out = site.divergence([site.through(each, each.fluxes) for each in site.crossings], species)
        inflow = [over_cells(source - lost) for source, lost in zip(site.sources, out, strict=False)]
        return Kernel([], [gradient, gradient, dissipated, *[ZERO] * len(site.base), *inflow, *moving])

    terms, columns = cell.energy(point, site.distant), [abs(value) for value in site.u[: len(site.base)]]
    # The last bit of a density moves the energy by rho xi.
    shifts = [rho * (abs(xi) + t) for rho, xi, t in zip(point.density, site.xi, site.shared.temperatures, strict=True)]
    energy, size = (over_cells(summed(parts)) + gradient for parts in (terms, map(abs, terms + shifts)))
    sums = [energy, size, dissipated, *map(over_cells, columns), *[ZERO] * species, *moving]

    slopes = source_slopes(site)
    turnover = largest([abs(own.get(p, ZERO)) for p, own in enumerate(slopes)])
    maxima = [largest([-rho for rho in point.density]), point.sigma, turnover, *columns]
    maxima += [_supply(site, p, slopes[p]) for p in range(species, len(site.base))]
    for p in varying(form):
        maxima += [-_least_diffusion(site, p), abs(point.value(form.columns[p].diffusion))]
    return Kernel([], sums, [site.inside(value, -math.inf) for value in maxima])


def _supply(site: Site, p: int, slopes: dict[int, Node]) -> Node:
    """Return how far a signal's sources could move it in the step, if their parts did not cancel."""
    length = site.shared.lengths[p]
    supply = summed(abs(slope * site.point.variables[q]) for q, slope in slopes.items()) * length
    supply /= 1 + length * abs(slopes.get(p, ZERO))
    return where(supply < math.inf, supply, 0)


def relaxation(site: Site, longest: float) -> Kernel:
    """The sum over cells of the rate at which each instant field's longest wave would decay."""
    slopes, sums = source_slopes(site), []
    for p, column in enumerate(site.form.columns):
        rate = abs(site.point.value(column.diffusion)) * (math.pi / longest) ** 2 + abs(slopes[p].get(p, ZERO))
        sums += [site.inside(where(rate < cell.LIMIT**-0.5, rate, 0))] * column.instant
    return Kernel([], sums)


def inspect(site: Site, part: str) -> Kernel:
    """One part of the equation in each cell, for messages and for users."""
    point, form = site.point, site.form
    parts: dict[str, Callable[[], list[Node]]] = {
        "xi": lambda: site.xi,
        "entropy": lambda: [summed(map(point.entropy, form.entropies))],
        "least diffusion": lambda: [_least_diffusion(site, p) for p in range(len(site.base))],
    }
    values = site.sources if part == "sources" else parts[part]() if site.interior else []
    return Kernel([site.inside(value) for value in values])


def traffic(site: Site) -> Kernel:
    """What an explicit step must not outrun, in rows.

    For the paper's flux and then for the whole one: what leaves each species, and what enters in total. Then the rate
    at which diffusion and its own source turn over each column; and a bound on the rate of diffusion through xi.
    """
    species, rows, crossings = site.form.species, [], site.crossings
    local = site.sources[:species] if not site.variant.old_faces else [ZERO] * species

    def leaving(fluxes: list[Node]) -> Node:
        pairs = zip(crossings, fluxes, strict=True)
        return site.per_volume * summed(site.around(each, larger(flux, 0), larger(-flux, 0)) for each, flux in pairs)

    def exchange(crossing: Crossing, p: int) -> Node:
        (conductance,) = site.through(crossing, [crossing.flows[p].conductance])
        return site.around(crossing, conductance, conductance)

    upwind = [site.through(each, [flow.upwind for flow in each.flows[:species]]) for each in crossings]
    whole = [site.through(each, each.fluxes[:species]) for each in crossings]
    for fluxes in (upwind, whole):
        rows += [leaving([own[p] for own in fluxes]) + larger(-local[p], 0) for p in range(species)]
        rows.append(leaving([-summed(own) for own in fluxes]) + larger(summed(local), 0))
    signals = range(species, len(site.base))
    for p, slopes in enumerate(source_slopes(site)):
        among_signals = summed(abs(slope) for q, slope in slopes.items() if p in signals and q in signals)
        rows.append(site.per_volume * summed(exchange(each, p) for each in crossings) + among_signals)
    return Kernel([site.inside(row) for row in (*rows, _through_xi(site) * site.interior)])


def _through_xi(site: Site) -> Node:
    """Bound the eigenvalues of psi M H'' by sums over rows, and multiply by half the Laplacian's largest."""
    form, shared, point, slopes = site.form, site.shared, site.point, _by_unknowns(site)
    laplacian = summed(4 * reciprocal * reciprocal for reciprocal in shared.reciprocals)
    stiffness = [
        summed(map(abs, slopes(point.entropy(xi.convex) + point.value(xi.response)).values()))
        + laplacian * summed(map(abs, kappa))
        for xi, kappa in zip(form.xi, shared.kappa, strict=True)
    ]
    return largest(_times_mobility(site, stiffness)) * shared.psi(point.sigma) * laplacian * 0.5


def _times_mobility(site: Site, vector: list[Node]) -> list[Node]:
    """Return the product of a vector with the sizes of the entries of M."""
    if not site.form.has_mobility:
        return list(map(Node.__mul__, site.point.density, vector))
    sizes = ([abs(site.point.value(entry)) for entry in c.mobility] for c in site.form.columns[: len(vector)])
    return [summed(map(Node.__mul__, row, vector)) for row in sizes]


def mobilities(site: Site) -> Kernel:
    """The largest of psi times the sum of the sizes in each row of M."""
    sizes, psi = _times_mobility(site, [ONE] * site.form.species), site.shared.psi(site.point.sigma)
    return Kernel([], [], [site.inside(size * psi) for size in sizes])
