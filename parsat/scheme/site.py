"""The scheme round one cell, as graphs: within the domain, or at an open wall, whose part is added to that."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from parsat.compiler.graph import ONE, ZERO, Node, larger, like, neighbour, numbers, rows, smaller, summed, where
from parsat.formula.functions import X
from parsat.mesh.patch import AREAS
from parsat.scheme import cell
from parsat.scheme.cell import Distant, Numbers, Point
from parsat.scheme.flux import Face, Flow, Side, flows, limited_step
from parsat.scheme.form import Form, OpenWall, Variant

# A floating field's matrix would be singular, so it gets a decay of this part of its slowest one.
_SHIFT = 0.1


class Crossing(NamedTuple):
    """A face with what flows through it."""

    face: Face
    flows: list[Flow]  # By column.
    area: Node  # Over the cells' width, so that a flux times this is a rate.
    span: Node  # The volume between its two sides.
    opened: bool  # Whether this stage lets anything through.

    @property
    def fluxes(self) -> list[Node]:
        return [flow.flux for flow in self.flows]

    def where_open(self, value: Node) -> Node:
        """A formula need have no value at a face that is closed."""
        return where(self.area > 0, value, 0)


class Site:
    """A cell with its upper faces. The lower ones are its neighbours'."""

    interior = True

    def __init__(self, form: Form, variant: Variant) -> None:
        self.form, self.variant, self.shared, none = form, variant, Numbers(form), [ZERO] * form.species
        self.u, self.base = rows("u", form.mu.stop), rows("base", len(form.columns))
        self.volume, self.per_volume, *self._areas = rows("geometry", AREAS + form.dimension)
        self._old, place = rows("old", form.mu.stop) if variant.lagged else self.u, rows("place", len(form.place))
        self.point, self._before = (Point(self.shared, u[: len(form.variables)], place) for u in (self.u, self._old))
        potential = rows("potential", form.species) if form.potential else none
        convolved, old_convolved = (u[form.convolutions] or none for u in (self.u, self._old))
        self.distant = Distant(potential, convolved, old_convolved, self.u[form.mu] or none)
        self.xi = cell.xi(self.point, self._before, self.distant)
        self.acts = rows("line", 1)[0] if variant.line else ONE

    def around(self, crossing: Crossing, as_upper: Node, as_lower: Node) -> Node:
        """Return the sum of two values: one for the cell's upper face, and one for its lower face."""
        return as_upper + neighbour(as_lower, crossing.face.axis, -1)

    def inside(self, value: Node, otherwise: Node | float = 0) -> Node:
        """A formula need have no value outside the domain, nor in a ghost cell."""
        return where(self.volume > 0, value, otherwise)

    @cached_property
    def crossings(self) -> list[Crossing]:
        found = []
        for axis, (area, reciprocal) in enumerate(zip(self._areas, self.shared.reciprocals, strict=True)):
            left, right = self._sides(axis, (area > 0) & (neighbour(area, axis, -1) > 0))
            place = [(here + there) * 0.5 for here, there in zip(left.point.place, right.point.place, strict=True)]
            if X in self.form.place:  # The mean would be wrong across a periodic seam.
                along = self.form.dimension - 1 - axis
                place[along] = left.point.place[along] + 0.5 / reciprocal
            face = Face(axis, left, right, place, reciprocal, (True,) * len(self.base), not self.variant.old_faces)
            found.append(Crossing(face, flows(face), area * reciprocal, area, self.variant.axis in (None, axis)))
        return found

    @cached_property
    def sources(self) -> list[Node]:
        """By column, the rate that is no flux between cells. A splitting applies it with its last axis."""
        form, point = self.form, self.point
        forcing = rows("forcing", form.species * form.forcing) + [ZERO] * len(form.columns)
        rates = [(point.growth if p < form.species else point.rate)(c.source) for p, c in enumerate(form.columns)]
        acts = ZERO if self.variant.axis else self.acts  # The last axis is the first in array order.
        return [(rate + given) * acts for rate, given in zip(rates, forcing, strict=False)]

    def through(self, crossing: Crossing, values: Sequence[Node]) -> list[Node]:
        """Return fluxes times the face's area, as far as this stage lets them through."""
        return [crossing.where_open(crossing.area * value * self.acts * crossing.opened) for value in values]

    @cached_property
    def residual(self) -> tuple[list[Node], list[list[Node]]]:
        """(3.7a) of the paper, u - base + length (div F - source), as its local part and the fluxes at each face.

        An instant field has no u - base, and its own length. The rows of mu, which say what it is, come last.
        """
        form, lengths = self.form, self.shared.lengths
        changes = [ZERO if c.instant else u - base for c, u, base in zip(form.columns, self.u, self.base, strict=False)]
        for p, loose in zip(form.floating, rows("loose", len(form.floating)), strict=True):
            changes[p] = like(ZERO, _SHIFT * loose * self.u[p], exact=False)

        def over_the_step(rates: Sequence[Node]) -> list[Node]:
            """Until the instant fields are found, with a step of no length, the others' formulas need no value."""
            waits = any(column.instant for column in form.columns)
            return [where(t > 0, t * rate, 0) if waits else t * rate for t, rate in zip(lengths, rates, strict=True)]

        sources = over_the_step(self.sources)
        if self.interior:  # A total's sources cancel. Leaving them out leaves out their round-off too.
            sources = [ZERO if p in dict(self.variant.totals) else source for p, source in enumerate(sources)]
            local = [*map(Node.__sub__, self._with_totals(changes), sources), *self.u[form.mu]]
            local = [self.inside(row, self.u[q]) for row, q in zip(local, form.unknowns, strict=True)]
        else:
            local = [self.inside(-source) for source in self._with_totals(sources)] + [ZERO] * len(self.u[form.mu])
        fluxes = [self._with_totals(over_the_step(self.through(each, each.fluxes))) for each in self.crossings]
        return local, [[*own, *self.gradient_fluxes(each)] for own, each in zip(fluxes, self.crossings, strict=True)]

    def divergence(self, fluxes: Sequence[Sequence[Node]], count: int) -> list[Node]:
        """Return what fluxes, by face and row, take out of the cell."""
        pairs = list(zip(self.crossings, fluxes, strict=True))
        return [self.per_volume * summed(self.across(each, own[k]) for each, own in pairs) for k in range(count)]

    def across(self, crossing: Crossing, flux: Node) -> Node:
        return flux - neighbour(flux, crossing.face.axis, -1)

    def gradient_fluxes(self, crossing: Crossing) -> list[Node]:
        """Return kappa grad rho times the face's area, whose divergence is minus mu."""
        return [crossing.where_open(crossing.area * value) for value in self._weighed(self.gradients(crossing))]

    def gradient_energy(self, crossing: Crossing) -> Node:
        slopes = self.gradients(crossing)
        return summed(map(Node.__mul__, slopes, self._weighed(slopes))) * 0.5

    def gradients(self, crossing: Crossing) -> list[Node]:
        left, right = crossing.face.left.point.density, crossing.face.right.point.density
        return [(upper - lower) * crossing.face.reciprocal for lower, upper in zip(left, right, strict=True)]

    def _weighed(self, slopes: list[Node]) -> list[Node]:
        return [summed(map(Node.__mul__, row, slopes)) for row in self.shared.kappa if row]

    def _with_totals(self, values: list[Node]) -> list[Node]:
        totals = {p: summed(map(Node.__mul__, values, weights)) for p, weights in self.variant.totals}
        return [totals.get(p, value) for p, value in enumerate(values)]

    def _side(self, point: Point, before: Point, xi: list[Node]) -> Side:
        """Return a cell whose values at the face are its own."""
        carried = before if self.variant.old_faces else point
        at_face = [*carried.density, *point.variables[self.form.species : len(self.base)]]
        psi = self.shared.psi
        return Side(point, xi, cell.diffusion_entropy(point)[1], psi(point.sigma), at_face, psi(carried.sigma))

    def _sides(self, axis: int, between_cells: Node) -> tuple[Side, Side]:
        def step(value: Node) -> Node:
            return limited_step(neighbour(value, axis, -1), value, neighbour(value, axis), between_cells)

        def moved(values: Sequence[Node]) -> list[Node]:
            return [neighbour(value, axis) for value in values]

        east = west = self._side(self.point, self._before, self.xi)
        if self.form.order == 2:
            sigma, values = summed(east.at_face[: self.form.species]), east.at_face
            east, west = (
                east._replace(
                    at_face=[value + sign * step(value) for value in values],
                    psi_at_face=self.shared.psi(sigma + sign * step(sigma)),
                )
                for sign in (1, -1)
            )
        point = Point(self.shared, moved(west.point.variables), moved(west.point.place))
        psi, psi_at_face = moved([west.psi, west.psi_at_face])
        return east, Side(point, moved(west.xi), moved(west.diffusion_xi), psi, moved(west.at_face), psi_at_face)


class WallSite(Site):
    """A cell beside an open wall, with its face on that wall. Its neighbour along axis 0 is the next cell inwards."""

    interior = False

    def __init__(self, form: Form, variant: Variant, wall: OpenWall) -> None:
        super().__init__(form, variant)
        self._wall, (self._axis, self._upper) = wall, wall.where
        self._area = self.inside(numbers("wall_area", 1)[0])
        position = rows("wall_position", form.dimension * (X in form.place))
        self._place = [*position, *self.point.place[len(position) :]]  # The first cell's data stand for the wall's.

    def around(self, crossing: Crossing, as_upper: Node, as_lower: Node) -> Node:
        return as_upper if self._upper else as_lower

    def across(self, crossing: Crossing, flux: Node) -> Node:
        return flux if self._upper else -flux

    @cached_property
    def crossings(self) -> list[Crossing]:
        """The wall's values are those of a neighbour half as far away."""
        if not self._wall.held:
            return []
        none, reciprocal = [ZERO] * self.form.species, self.shared.reciprocals[self._axis]
        point, before = self._on_wall(self.u), self._on_wall(self._old)
        potential, convolved, old_convolved, _ = ([*map(_extrapolated, values)] for values in self.distant)
        distant = Distant(potential, convolved, old_convolved, mu=none)
        outer = self._side(point, before, cell.xi(point, before, distant, self._softened(point)))
        outer = outer._replace(point=Point(self.shared, point.variables, self.point.place))  # D is the first cell's.
        inner = self._side(self.point, self._before, self.xi)
        left, right = (inner, outer) if self._upper else (outer, inner)
        crossing = tuple(p in self._wall.held for p in range(len(self.base)))
        face = Face(self._axis, left, right, self._place, 2 * reciprocal, crossing, not self.variant.old_faces)
        return [Crossing(face, flows(face), self._area * reciprocal, self._area * 0.5, self._is_open)]

    @cached_property
    def sources(self) -> list[Node]:
        point, outflux = Point(self.shared, self.point.variables, self._place), dict(self._wall.outflux)
        factor = -self._area * self.shared.reciprocals[self._axis] * self.per_volume * self.acts * self._is_open
        return [factor * point.rate(outflux[p]) if p in outflux else ZERO for p in range(len(self.base))]

    @property
    def _is_open(self) -> bool:
        return self.variant.axis in (None, self._axis)

    def _on_wall(self, u: list[Node]) -> Point:
        held, columns = dict(zip(self._wall.held, rows("held", len(self._wall.held)), strict=True)), len(self.base)
        fields = map(_extrapolated, u[columns : len(self.form.variables)])
        return Point(self.shared, [*(held.get(p, u[p]) for p in range(columns)), *fields], self._place)

    def _softened(self, wall: Point) -> Point:
        """A logarithmic entropy is infinite on an empty or a full wall. There it is taken at 1/e of the first cell's
        density, or of its room, which gives the flux of plain diffusion."""
        trios = zip(wall.density, self.point.density, self.form.singular_below, strict=True)
        soft = [larger(held, first * (1 / math.e)) if singular else held for held, first, singular in trios]
        if self.form.singular_above:
            top = self.shared.bound - (self.shared.bound - self.point.sigma) * (1 / math.e)
            soft = [rho * smaller(1, top / summed(soft)) for rho in soft]
        return Point(self.shared, [*soft, *wall.variables[len(soft) :]], wall.place)


def _extrapolated(value: Node) -> Node:
    return 1.5 * value - 0.5 * neighbour(value, 0)
