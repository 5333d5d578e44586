"""The compiled loops of the upwind flux, which serve every model, dimension and scheme.

Fields have the shape (species, ghosted cell), and `Faces` describes the faces. `east` holds each cell's value at its
upper face and `west` at its lower one; at first order both are the cell's own value.

The flux is carrier * velocity * psi, with the density taken upwind and psi downwind. The carrier is
min(gain * density, cap): the density itself for the mobility diag(rho), and the vacuum rule for any other.
"""

import numpy as np

from parsat.runtime.compiled import inlined, kernel

Array = np.ndarray


@kernel
def upwind(
    velocity: Array,
    east: Array,
    west: Array,
    psi_east: Array,
    psi_west: Array,
    stride: int,
    gain: Array,
    cap: float,
    out: Array,
) -> None:
    psi_upper = psi_west[stride:]
    for p in range(len(velocity)):
        speed, lower, upper, target, scale = velocity[p], east[p], west[p, stride:], out[p], gain[p]
        for i in range(len(upper)):
            forward = min(max(lower[i], 0.0) * scale, cap) * psi_upper[i]
            backward = min(max(upper[i], 0.0) * scale, cap) * psi_east[i]
            target[i] = speed[i] * (forward if speed[i] > 0 else backward)
        for i in range(len(upper), len(target)):
            target[i] = 0.0


@inlined
def _partials(
    speed: float, lower: float, upper: float, psi_lower: float, psi_upper: float, gain: float, cap: float, calm: float
) -> tuple:
    """Return the derivatives of one flux by its velocity, its upwind density and its downwind psi.

    The flux has a kink at the speed 0. A speed below `calm` takes the mean of its two sides.
    """
    density = max(lower if speed > 0 else upper, 0.0) * gain
    psi = psi_upper if speed > 0 else psi_lower
    carrier = min(density, cap)
    both = min(max(lower, 0.0) * gain, cap) * psi_upper + min(max(upper, 0.0) * gain, cap) * psi_lower
    by_speed = both / 2 if abs(speed) < calm else carrier * psi
    return by_speed, speed * psi * gain if density < cap else 0.0, speed * carrier


@kernel
def upwind_change(
    velocity: Array, east: Array, west: Array, psi_east: Array, psi_west: Array, stride: int, gain: Array, cap: float,
    east_change: Array, west_change: Array, psi_east_change: Array, psi_west_change: Array, calm: float, change: Array,
) -> None:  # fmt: skip
    """Turn a change of the velocity into the flux's, in place."""
    psi_upper, psi_upper_change = psi_west[stride:], psi_west_change[stride:]
    for p in range(len(velocity)):
        speed, lower, upper, target, scale = velocity[p], east[p], west[p, stride:], change[p], gain[p]
        lower_change, upper_change = east_change[p], west_change[p, stride:]
        for i in range(len(upper)):
            by_speed, by_density, by_psi = _partials(
                speed[i], lower[i], upper[i], psi_east[i], psi_upper[i], scale, cap, calm
            )
            forward = by_density * lower_change[i] + by_psi * psi_upper_change[i]
            backward = by_density * upper_change[i] + by_psi * psi_east_change[i]
            target[i] = by_speed * target[i] + (forward if speed[i] > 0 else backward)


@kernel
def drive_slopes(xi_slopes: Array, weight: Array, stride: int, factor: float, blocks: Array) -> None:
    """Set blocks[side, q, p] to the derivative of -grad xi_p by unknown q of the lower and of the upper cell."""
    for q in range(blocks.shape[1]):
        for p in range(len(xi_slopes)):
            lower, upper = xi_slopes[p, q], xi_slopes[p, q, stride:]
            by_lower, by_upper = blocks[0, q, p], blocks[1, q, p]
            for i in range(len(upper)):
                by_lower[i] = factor * weight[i] * lower[i] if weight[i] else 0.0
            for i in range(len(upper)):
                by_upper[i] = -factor * weight[i] * upper[i] if weight[i] else 0.0
            for i in range(len(upper), len(by_upper)):
                by_lower[i] = by_upper[i] = 0.0


@kernel
def upwind_slopes(
    velocity: Array, east: Array, west: Array, psi_east: Array, psi_west: Array, stride: int, gain: Array, cap: float,
    psi_east_slope: Array, psi_west_slope: Array, moving: bool, extra: Array, calm: float, blocks: Array,
) -> None:  # fmt: skip
    """Turn the velocity's derivatives into the flux's, in place.

    Face values follow their cells if they are `moving`. `extra` is added to each species' mobility.
    """
    psi_upper, psi_upper_slope = psi_west[stride:], psi_west_slope[stride:]
    for p in range(len(velocity)):
        speed, lower, upper, scale = velocity[p], east[p], west[p, stride:], gain[p]
        for q in range(blocks.shape[1]):
            by_lower, by_upper = blocks[0, q, p], blocks[1, q, p]
            own, fills, added = 1.0 * (moving and p == q), 1.0 * (moving and q < len(velocity)), extra[p]
            for i in range(len(upper)):
                by_speed, by_density, by_psi = _partials(
                    speed[i], lower[i], upper[i], psi_east[i], psi_upper[i], scale, cap, calm
                )
                by_speed += added
                carried, blocked = own * by_density, fills * by_psi
                lower_blocks, upper_blocks = blocked * psi_east_slope[i], blocked * psi_upper_slope[i]
                by_lower[i] = by_speed * by_lower[i] + (carried if speed[i] > 0 else lower_blocks)
                by_upper[i] = by_speed * by_upper[i] + (upper_blocks if speed[i] > 0 else carried)


@kernel
def share_psi(free: Array, psi_east: Array, psi_west: Array, stride: int, out: Array) -> None:
    """Saturate the `free` fluxes with one psi for all species: low + (downwind - low) |sum F| / sum |F|."""
    for i in range(free.shape[1] - stride):
        net = gross = 0.0
        for p in range(len(free)):
            net += free[p, i]
            gross += abs(free[p, i])
        lower, upper = psi_east[i], psi_west[i + stride]
        psi = min(lower, upper)
        if gross > 0:
            psi += ((upper if net > 0 else lower) - psi) * (abs(net) / gross)
        for p in range(len(free)):
            out[p, i] = free[p, i] * psi


@kernel
def share_psi_change(
    free: Array,
    psi_east: Array,
    psi_west: Array,
    stride: int,
    psi_east_change: Array,
    psi_west_change: Array,
    calm: float,
    change: Array,
) -> None:
    """Turn a change of the free fluxes into that of `share_psi`, in place."""
    for i in range(free.shape[1] - stride):
        net = gross = net_change = gross_change = 0.0
        for p in range(len(free)):
            net += free[p, i]
            gross += abs(free[p, i])
            net_change += change[p, i]
            gross_change += np.sign(free[p, i]) * change[p, i]
        lower, upper = (psi_east[i], psi_east_change[i]), (psi_west[i + stride], psi_west_change[i + stride])
        down, down_change = upper if net > 0 else lower
        psi, psi_change = lower if lower[0] < upper[0] else upper
        turn = 0.0
        if gross < calm:
            psi = (lower[0] + upper[0]) / 2
        elif gross > 0:
            part = abs(net) / gross
            turn = (down - psi) * (np.sign(net) * net_change - part * gross_change)
            psi, psi_change = psi + (down - psi) * part, psi_change + (down_change - psi_change) * part
        for p in range(len(free)):
            change[p, i] = psi * change[p, i] + free[p, i] * psi_change + (free[p, i] / gross * turn if turn else 0.0)


@kernel
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    """Set out[p] = the sum over q of matrix[p, q] * vector[q], in each cell."""
    for p in range(len(matrix)):
        target = out[p]
        for q in range(len(vector)):
            entry, factor = matrix[p, q], vector[q]
            for i in range(len(target)):
                target[i] = entry[i] * factor[i] + (target[i] if q else 0.0)


@kernel
def limited_slopes(field: Array, change: Array, weight: Array, stride: int, out: Array) -> None:
    """Set `out` to the change, for a `change` of `field`, of the step from a cell's centre to its upper face.

    The slope is van Albada's, a b (a + b) / (a**2 + b**2), and flat at an extremum or a wall.
    It is homogeneous, so the change for `change` = `field` is the step itself.
    """
    for p in range(len(field)):
        behind, here, ahead, target = field[p], field[p, stride:], field[p, 2 * stride :], out[p, stride:]
        moved_behind, moved_here, moved_ahead = change[p], change[p, stride:], change[p, 2 * stride :]
        next_weight = weight[stride:]
        for i in range(len(ahead)):
            back, front = here[i] - behind[i], ahead[i] - here[i]
            u = back / (back + front)
            w = 1 - u
            by_back, by_front = w * w * (w * w + 2 * u * w - u * u), u * u * (u * u + 2 * u * w - w * w)
            step = by_back * (moved_here[i] - moved_behind[i]) + by_front * (moved_ahead[i] - moved_here[i])
            monotone = (u > 0) & (u < 1) & (weight[i] == 1) & (next_weight[i] == 1)
            target[i] = step / (2 * (u * u + w * w) ** 2) if monotone else 0.0


@kernel
def least_dissipation(
    velocity: Array, east: Array, west: Array, psi_east: Array, psi_west: Array, stride: int, share: Array
) -> float:
    """Sum min(rho_lower psi_upper, rho_upper psi_lower) velocity**2 over `share` halves of each face."""
    result, psi_upper = 0.0, psi_west[stride:]
    for p in range(len(velocity)):
        speed, lower, upper = velocity[p], east[p], west[p, stride:]
        for i in range(len(upper)):
            result += share[i] * max(min(lower[i] * psi_upper[i], upper[i] * psi_east[i]), 0.0) * speed[i] ** 2
    return result / 2


@kernel
def add_traffic(flux: Array, stride: int, factor: float, leaving: Array, entering: Array) -> None:
    """Add up what leaves each cell, by species, and what enters it in total."""
    for i in range(flux.shape[1] - stride):
        net = 0.0
        for p in range(len(flux)):
            net += flux[p, i]
            leaving[p, i if flux[p, i] > 0 else i + stride] += factor * abs(flux[p, i])
        entering[i + stride if net > 0 else i] += factor * abs(net)
