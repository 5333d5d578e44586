"""The flux through one face, as a graph: (3.7b) to (3.7e) of Bailo, Carrillo and Hu, and its fitted form."""

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy

from parsat.compiler.graph import ZERO, Node, larger, like, smaller, summed, where
from parsat.formula.functions import SIGMA
from parsat.scheme.cell import EPS, Point, at_least

# Gauss's points, as the upper cell's part in a state. Unlike the ends they avoid vacuum, where rho**0.5 has no slope.
_GAUSS = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
_STEEP = 38  # The Peclet number from which exp(-P) is below round-off.
_DEPTH = 24  # Of the continued fraction, which is then exact up to there.


class Side(NamedTuple):
    """One of a face's two cells."""

    point: Point
    xi: list[Node]
    diffusion_xi: list[Node]  # The slopes of the entropy that `diffusion` stands for.
    psi: Node
    at_face: list[Node]  # Each column's value at the face: the cell's own, or at second order a limited line's.
    psi_at_face: Node


class Face(NamedTuple):
    axis: int
    left: Side
    right: Side
    place: list[Node]
    reciprocal: Node  # Of the distance between the two sides.
    crossing: tuple[bool, ...]  # Whether each column may cross it.
    fitted: bool  # The semi-implicit scheme keeps the paper's flux.


class Flow(NamedTuple):
    """By column, but for the dissipation."""

    flux: list[Node]
    upwind: list[Node]  # The paper's flux.
    conductance: list[Node]  # D over the distance.
    speed: list[Node]  # With a mobility it is M g, and so a flux already, ...
    free: list[Node]  # ... and this is what the vacuum rule leaves of that.
    dissipation: Node


def flow(face: Face) -> Flow:
    left, right, shared = face.left, face.right, face.left.point.shared
    form, middle = shared.form, Point(shared, _mixed(face, 0.5), face.place)
    force = [(a - b) * face.reciprocal for a, b in zip(left.xi, right.xi, strict=True)]  # g = -grad xi, (3.7e).
    found, dissipation = Flow([], [], [], [], [], ZERO), ZERO
    for p, column in enumerate(form.columns):
        conductance = _diffusivity(face, column.diffusion) * face.reciprocal if face.crossing[p] else ZERO
        speed = middle.value(column.drift[face.axis]) if column.drift else ZERO
        if column.mobility:  # (3.7c) and (3.7d).
            weight = _weight(shared.steepest_psi * abs(speed), conductance) if face.fitted else ZERO
            upstream, downstream = _by_direction(speed, left.at_face[p], right.at_face[p])
            speed *= upstream + weight * (downstream - upstream)
            speed += summed(middle.value(entry) * g for entry, g in zip(column.mobility, force, strict=True))
        elif p < form.species:
            speed += force[p]
        speed = speed if face.crossing[p] else ZERO
        flux, upwind, least = (_of_species if p < form.species else _of_signal)(face, p, speed, conductance)
        free = speed * _by_direction(speed, *(_carrier(side, p, side.at_face) for side in (left, right)))[0]
        for values, value in zip(found[:-1], (flux, upwind, conductance, speed, free), strict=True):  # type: ignore
            values.append(value)
        if p < form.species and face.crossing[p]:
            push = speed + (left.diffusion_xi[p] - right.diffusion_xi[p]) * face.reciprocal
            dissipation += free * force[p] if column.mobility else least * push * push
    if form.columns[0].mobility:
        dissipation = larger(dissipation, 0) * smaller(left.psi_at_face, right.psi_at_face)
    if form.shared_psi:
        found.flux[: form.species] = found.upwind[: form.species] = _with_one_psi(face, found.free[: form.species])
    return found._replace(dissipation=dissipation)


def _of_species(face: Face, p: int, speed: Node, conductance: Node) -> tuple[Node, Node, Node]:
    """Return the flux, the paper's flux, and what multiplies the square of the speed in the dissipation."""
    left, right, shared = face.left, face.right, face.left.point.shared
    forward = _carrier(left, p, left.at_face) * right.psi_at_face
    backward = _carrier(right, p, right.at_face) * left.psi_at_face
    carried = _by_direction(speed, forward, backward)[0]
    upwind = speed * carried  # (3.7b): nothing leaves an empty cell, and nothing enters a full one.
    lower, upper = left.point.density[p], right.point.density[p]

    # For Newton's sake, the slopes may pass through vacuum, and take the mean of both sides of the kink at rest.
    extra = where(abs(speed) < shared.calm, (forward + backward) * 0.5 - carried, 0)
    general = bool(shared.form.columns[p].mobility)
    extra = like(extra if general else extra + shared.smoothing * shared.free_psi * shared.scale[p], 0)
    if conductance is ZERO or not face.fitted:
        flux = like(upwind, upwind + extra * speed) + conductance * (lower - upper)
        return flux, upwind, smaller(forward, backward)

    # Scharfetter and Gummel's flux, with saturation. docs/schemes.md proves its bounds.
    cells = [_carrier(a, p, a.point.variables) * b.psi for a, b in ((left, right), (right, left))]
    if speed is ZERO:
        return conductance * (lower - upper), ZERO, smaller(*cells)
    upstream, downstream = _by_direction(speed, *cells)
    pace = shared.steepest_psi * abs(speed)
    if general:  # The speed holds a density already.
        pace /= larger(_by_direction(speed, lower, upper)[1], EPS * shared.scale[p])
    weight, gain = _weight(pace, conductance), ZERO
    transport = speed * (upstream + weight * (downstream - upstream))
    flux = transport + conductance * (lower - upper)
    if shared.form.order == 2:  # This scales only the part that vanishes in balance, and so keeps its sign.
        gain = like((1 - 2 * weight) * where(upstream > 0, carried / upstream - 1, 0), 0, exact=False)
        flux += gain * (transport + conductance * (lower * right.psi - upper * left.psi) / shared.steepest_psi)
    return like(flux, flux + where(conductance > 0, 0, extra) * speed), upwind, smaller(*cells) * (1 + gain)


def _of_signal(face: Face, p: int, speed: Node, conductance: Node) -> tuple[Node, Node, Node]:
    """A signal takes up no room, and may be negative."""
    lower, upper = face.left.point.variables[p], face.right.point.variables[p]
    weight, (upstream, downstream) = _weight(abs(speed), conductance), _by_direction(speed, lower, upper)
    carried = _by_direction(speed, face.left.at_face[p], face.right.at_face[p])[0]
    value = upstream + weight * (downstream - upstream) + (1 - 2 * weight) * (carried - upstream)
    return speed * value + conductance * (lower - upper), speed * carried, ZERO


def _by_direction(speed: Node, left: Node, right: Node) -> tuple[Node, Node]:
    """Return the upwind one and the downwind one."""
    return where(speed > 0, left, right), where(speed > 0, right, left)


def _carrier(side: Side, p: int, values: list[Node]) -> Node:
    """Return the density or, with a mobility, the vacuum rule's factor: 1, unless the cell is empty to round-off."""
    shared, density = side.point.shared, at_least(values[p], 0)
    return smaller(1, density * (1 / (EPS * shared.scale[p]))) if shared.form.columns[p].mobility else density


def _with_one_psi(face: Face, free: list[Node]) -> list[Node]:
    """Saturate all species alike, by low + (downwind - low) |sum F| / sum |F|. See docs/corrections.md."""
    lower, upper = face.left.psi_at_face, face.right.psi_at_face
    net, gross, low = summed(free), summed(map(abs, free)), smaller(upper, lower)
    psi = low + where(gross > 0, (_by_direction(net, lower, upper)[1] - low) * (abs(net) / gross), 0)
    calm = where(gross < face.left.point.shared.calm, like((lower + upper) * 0.5, 0), psi)
    return [like(flux * psi, flux * calm) for flux in free]


def _mixed(face: Face, part: float) -> list[Node]:
    pairs = zip(face.left.point.variables, face.right.point.variables, strict=True)
    return [(1 - part) * lower + part * upper for lower, upper in pairs]


def _diffusivity(face: Face, expr: sympy.Expr) -> Node:
    """Average D over the states between the two cells, which lets a front advance where D vanishes on one side.

    If D depends on position, that is done at both centres, and the two resist in series, which is exact across a jump.
    Newton's iterates may stray to where the formula is negative. A solution that does is refused.
    """
    if expr == 0:
        return ZERO
    shared, places = face.left.point.shared, [side.point.place for side in (face.left, face.right)]
    parts = _GAUSS if expr.has(SIGMA, *shared.form.variables) else (0.0,)
    first, second = (
        larger(summed(Point(shared, _mixed(face, part), place).value(expr) for part in parts) * (1 / len(parts)), 0)
        for place in places
    )
    return first if first is second else where(first > 0, 2 * first * (second / (first + second)), 0)


def _weight(pace: Node, conductance: Node) -> Node:
    """Return the downwind cell's weight 1/P - 1/(exp(P) - 1), for the Peclet number P = pace / conductance."""
    if conductance is ZERO:
        return ZERO
    peclet, (above, below) = pace / conductance, _lambert()
    square = peclet * peclet
    moderate = 0.5 - peclet * _polynomial(above, square) / _polynomial(below, square)
    return where(pace < _STEEP * conductance, moderate, where(pace > 0, conductance / pace, 0))


@cache
def _lambert() -> tuple[list[float], list[float]]:
    """Return the weight's (1/2 - w) / P = 1 / (12 + P^2 / (5 + P^2 / (28 + ...))) as a ratio of polynomials in P^2.

    That is Lambert's continued fraction. Unlike the exponential it has no cancellation near 0, and takes vectors.
    """
    above, below = np.array([Fraction(0)]), np.array([Fraction(1)])
    for k in range(_DEPTH, 0, -1):
        term = (2 * k + 1) * (4 if k % 2 else 1)
        above, below = below, np.polyadd(term * below, np.append(above, 0))
    return [float(each / below[-1]) for each in above], [float(each / below[-1]) for each in below]


def _polynomial(coefficients: list[float], x: Node) -> Node:
    result = ZERO
    for coefficient in coefficients:
        result = result * x + coefficient
    return result


def limited_step(behind: Node, here: Node, ahead: Node, between_cells: Node) -> Node:
    """Return the step from a cell's centre to its upper face, by van Albada's slope a b (a + b) / (a^2 + b^2).

    It is flat at an extremum and beside a wall. A matrix leaves it out, since it couples cells two apart.
    """
    total = ahead - behind
    # Each part has its own difference, since 1 - back would lose a density far below its neighbour's.
    back, front = (here - behind) * (1 / total), (ahead - here) * (1 / total)
    step = total * (back * front / (2 * (back * back + front * front)))
    is_monotone = (back > 0) & (front > 0) & (back < math.inf)
    return like(where(is_monotone & between_cells, step, 0), 0, exact=False)
