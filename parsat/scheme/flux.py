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
    """What crosses a face, of one column."""

    flux: Node
    upwind: Node  # The paper's flux.
    conductance: Node  # D over the distance.
    speed: Node  # With a mobility it is M g, and so a flux already, ...
    free: Node  # ... and this is what the vacuum rule leaves of that.
    dissipation: Node


def flows(face: Face) -> list[Flow]:
    left, right, shared = face.left, face.right, face.left.point.shared
    form, found = shared.form, []
    force = [(a - b) * face.reciprocal for a, b in zip(left.xi, right.xi, strict=True)]  # g = -grad xi, (3.7d).
    middle = Point(shared, _mixed(face, 0.5), face.place)
    for p, column in enumerate(form.columns):
        if not face.crossing[p]:
            found.append(Flow(*[ZERO] * len(Flow._fields)))
            continue
        conductance = _diffusivity(face, column.diffusion) * face.reciprocal
        speed = middle.value(column.drift[face.axis]) if column.drift else ZERO
        if p >= form.species:
            found.append(_of_signal(face, p, speed, conductance))
        elif column.mobility:  # M g, (3.7c), beside the drift's own flux.
            weight = _weight(shared.steepest_psi * abs(speed), conductance) if face.fitted else ZERO
            upstream, downstream = _by_direction(speed, left.at_face[p], right.at_face[p])
            speed *= upstream + weight * (downstream - upstream)
            speed += summed(middle.value(entry) * g for entry, g in zip(column.mobility, force, strict=True))
            flow = _of_species(face, p, speed, conductance)
            found.append(flow._replace(dissipation=flow.free * force[p]))
        else:
            found.append(_of_species(face, p, speed + force[p], conductance))
    if form.shared_psi:
        for p, flux in enumerate(_with_one_psi(face, [flow.free for flow in found[: form.species]])):
            found[p] = found[p]._replace(flux=flux, upwind=flux)
    return found


def dissipation(face: Face, found: list[Flow]) -> Node:
    """Return the rate at which the energy is proved to fall, as in the paper's two theorems on its dissipation."""
    total = summed(flow.dissipation for flow in found)
    if face.left.point.shared.form.has_mobility:
        return larger(total, 0) * smaller(face.left.psi_at_face, face.right.psi_at_face)
    return total


def _of_species(face: Face, p: int, speed: Node, conductance: Node) -> Flow:
    left, right, shared = face.left, face.right, face.left.point.shared
    lower, upper = _carrier(left, p, left.at_face), _carrier(right, p, right.at_face)
    forward, backward = lower * right.psi_at_face, upper * left.psi_at_face
    carried = _by_direction(speed, forward, backward)[0]
    upwind = speed * carried  # (3.7b): nothing leaves an empty cell, and nothing enters a full one.

    # For Newton's sake, the slopes may pass through vacuum, and take the mean of both sides of the kink at rest.
    extra = where(abs(speed) < shared.calm, (forward + backward) * 0.5 - carried, 0)
    if not shared.form.has_mobility:
        extra += shared.smoothing * shared.free_psi * shared.scale[p]
    extra = like(extra, 0)

    if conductance is ZERO or not face.fitted:
        diffusive = conductance * (left.point.density[p] - right.point.density[p])
        flux, least = like(upwind, upwind + extra * speed) + diffusive, smaller(forward, backward)
    else:
        flux, least = _fitted(face, p, speed, conductance, carried)
        flux = like(flux, flux + where(conductance > 0, 0, extra) * speed)
    push = speed + (left.diffusion_xi[p] - right.diffusion_xi[p]) * face.reciprocal
    return Flow(flux, upwind, conductance, speed, speed * _by_direction(speed, lower, upper)[0], least * push * push)


def _fitted(face: Face, p: int, speed: Node, conductance: Node, carried: Node) -> tuple[Node, Node]:
    """Return Scharfetter and Gummel's flux with saturation, and m min(a, b), as docs/schemes.md names them.

    `carried` is the paper's product of the density and psi, which at second order is limited.
    """
    left, right, shared = face.left, face.right, face.left.point.shared
    lower, upper = left.point.density[p], right.point.density[p]
    a, b = _carrier(left, p, left.point.variables) * right.psi, _carrier(right, p, right.point.variables) * left.psi
    if speed is ZERO:
        return conductance * (lower - upper), smaller(a, b)
    pace = shared.steepest_psi * abs(speed)
    if shared.form.has_mobility:  # The speed holds a density already.
        pace /= larger(_by_direction(speed, lower, upper)[1], EPS * shared.scale[p])
    weight, (upstream, downstream) = _weight(pace, conductance), _by_direction(speed, a, b)
    transport = speed * (upstream + weight * (downstream - upstream))
    flux = transport + conductance * (lower - upper)
    if shared.form.order == 1:
        return flux, smaller(a, b)
    # The limiter scales only S, the part that vanishes in balance, and so keeps its sign.
    balance = transport + conductance * (lower * right.psi - upper * left.psi) / shared.steepest_psi
    gain = like((1 - 2 * weight) * where(upstream > 0, carried / upstream - 1, 0), 0, exact=False)
    return flux + gain * balance, smaller(a, b) * (1 + gain)


def _of_signal(face: Face, p: int, speed: Node, conductance: Node) -> Flow:
    """A signal takes up no room, and may be negative."""
    lower, upper = face.left.point.variables[p], face.right.point.variables[p]
    weight, (upstream, downstream) = _weight(abs(speed), conductance), _by_direction(speed, lower, upper)
    carried = _by_direction(speed, face.left.at_face[p], face.right.at_face[p])[0]
    value = upstream + weight * (downstream - upstream) + (1 - 2 * weight) * (carried - upstream)
    return Flow(speed * value + conductance * (lower - upper), speed * carried, conductance, speed, ZERO, ZERO)


def _by_direction(speed: Node, left: Node, right: Node) -> tuple[Node, Node]:
    """Return the upwind one and the downwind one."""
    return where(speed > 0, left, right), where(speed > 0, right, left)


def _carrier(side: Side, p: int, values: list[Node]) -> Node:
    """Return the density or, with a mobility, the vacuum rule's factor: 1, unless the cell is empty to round-off.

    That is the matrix D of (3.7e) times the density, as the remark on vacuum alters it.
    """
    shared, density = side.point.shared, at_least(values[p], 0)
    return smaller(1, density * (1 / (EPS * shared.scale[p]))) if shared.form.has_mobility else density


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
