"""The schemes in plain NumPy, sharing no code with parsat. Fields are (species, [z,] [y,] x)."""

from dataclasses import dataclass

import numpy as np

from parsat import Model


def centres(grid):
    """Return the coordinates of the cells, x first."""
    lines = [axis.low + (np.arange(axis.cells) + 0.5) * (axis.high - axis.low) / axis.cells for axis in grid.axes]
    return np.meshgrid(*lines[::-1], indexing="ij")[::-1]


def direct_sum(kernel, density, grid):
    """Return kernel * density by the double sum, with the nearest image on periodic axes."""
    offsets = []
    for axis, x in zip(grid.axes, centres(grid), strict=True):
        offset, length = np.subtract.outer(x.ravel(), x.ravel()), axis.high - axis.low
        offsets.append(offset - length * np.round(offset / length) * axis.periodic)
    return (kernel(*offsets) @ density.ravel()).reshape(density.shape) * grid.cell_volume


def fitted_weight(peclet):
    """Return the downwind cell's weight 1/P - 1/(exp(P) - 1), by its series where that would cancel."""
    with np.errstate(all="ignore"):
        return np.where(peclet < 1e-2, 1 / 2 - peclet / 12 + peclet**3 / 720, 1 / peclet - 1 / np.expm1(peclet))


@dataclass
class Family:
    """Two species with every kind of term. They are switched by parameters, so that all tests share one compilation."""

    pressure: float = 0.3
    heat: float = 0.0
    pull: float = 1.0
    own: float = 1.0
    cross: float = 0.5
    bound: float | None = 1.0
    power: float = 1.0
    mixing: tuple[float, float] | None = None  # The off-diagonal part of M.
    diffusion: float = 0.0

    def model(self, **more):
        numbers = {name: getattr(self, name) for name in ("pressure", "heat", "pull", "own", "cross", "power")}
        m, n = self.mixing or (0, 0)
        entropy = "pressure * sigma**2 / 2" + (" + heat * (a * log(a) + b * log(b))" if self.heat else "")
        return Model(
            species=["a", "b"],
            entropy=more.pop("entropy", entropy),
            potential={"a": "pull * x", "b": "pull * r**2"},
            interaction=[["own * r**2", "cross * exp(-r**2)"], ["cross * exp(-r**2)", "-own * exp(-r**2)"]],
            saturation=self.bound and "(alpha - sigma) * abs(alpha - sigma)**(power - 1)",
            mobility=self.mixing and [["a * (1 + a)", "m * a * b"], ["n * a * b", "b * (1 + b)"]],
            parameters={**numbers, "alpha": self.bound or 1, "m": m, "n": n, "D": self.diffusion},
            diffusion=more.pop("diffusion", "D" if self.diffusion else None),
            **more,
        )

    def psi(self, sigma):
        return np.ones_like(sigma) if self.bound is None else np.maximum(self.bound - sigma, 0) ** self.power

    def fields(self, density, grid):
        """Return V and W * density."""
        x = centres(grid)
        square, bell = (lambda *d: sum(c**2 for c in d)), (lambda *d: np.exp(-sum(c**2 for c in d)))
        a, b = density
        first = self.own * direct_sum(square, a, grid) + self.cross * direct_sum(bell, b, grid)
        second = self.cross * direct_sum(bell, a, grid) - self.own * direct_sum(bell, b, grid)
        return self.pull * np.array([x[0], square(*x)]), np.array([first, second])

    def xi(self, new, old, grid):
        local = self.pressure * new.sum(axis=0) + (
            self.heat * (np.log(np.maximum(new, 1e-300)) + 1) if self.heat else 0
        )
        return local + sum(self.fields((new + old) / 2, grid))

    def energy(self, density, grid):
        potential, convolved = self.fields(density, grid)
        local = self.heat * density * np.log(np.maximum(density, 1e-300)) + density * (potential + convolved / 2)
        if self.diffusion and self.power == 1:
            parts = density if self.bound is None else np.array([*density, self.bound - density.sum(axis=0)])
            mixing = (parts * np.log(np.maximum(parts, 1e-300))).sum(axis=0)
            local[0] += self.diffusion / (self.bound or 1) * mixing
        return (self.pressure * (density.sum(axis=0) ** 2).sum() / 2 + local.sum()) * grid.cell_volume

    def rate(self, new, old, grid, *, order=1, published=False, faces_from=None, axes=None):
        """Return -div F and the dissipation rate. `faces_from` gives the face values, if not `new`."""
        xi, carried = self.xi(new, old, grid), new if faces_from is None else faces_from
        rate, dissipation = np.zeros_like(new), 0.0
        for k, axis in enumerate(grid.axes):
            if axes is not None and axis.name not in axes:
                continue
            along = -1 - k
            g = -(np.roll(xi, -1, along) - xi) / axis.spacing
            if not axis.periodic:
                np.moveaxis(g, along, 0)[-1] = 0
            left, right = _face_values(carried, along, axis.periodic, order)
            psi_left, psi_right = map(self.psi, _face_values(carried.sum(axis=0), along, axis.periodic, order))
            low = np.minimum(psi_left, psi_right)
            if self.mixing is None:
                free = left * np.maximum(g, 0) + right * np.minimum(g, 0)
                dissipation += (np.minimum(left * psi_right, right * psi_left) * g**2).sum()
            else:
                a, b = (new + np.roll(new, -1, along)) / 2
                matrix = np.array([[a * (1 + a), self.mixing[0] * a * b], [self.mixing[1] * a * b, b * (1 + b)]])
                free = np.einsum("pq...,q...->p...", matrix, g)
                dissipation += (free * g * low).sum()
            if self.mixing is None or published:
                flux = free * np.where(free > 0, psi_right, psi_left)
            else:
                net = free.sum(axis=0)
                part = np.abs(net) / np.maximum(np.abs(free).sum(axis=0), 1e-300)
                flux = free * (low + (np.where(net > 0, psi_right, psi_left) - low) * part)
            if self.diffusion:
                flux = self._with_diffusion(flux, g, new, along, axis, fitted=faces_from is None)
            rate -= (flux - np.roll(flux, 1, along)) / axis.spacing
        return rate, dissipation * grid.cell_volume

    def _with_diffusion(self, upwind, g, density, along, axis, fitted):
        """Return the flux of docs/schemes.md. At first order `upwind` is g a, and the last term is then 0."""
        upper, psi, c = np.roll(density, -1, along), self.psi(density.sum(axis=0)), (self.bound or 1) ** self.power
        forward, backward = density * np.roll(psi, -1, along), upper * psi
        a, b = np.where(g > 0, forward, backward), np.where(g > 0, backward, forward)
        conductance = self.diffusion / axis.spacing
        w = fitted_weight(c * abs(g) / conductance)
        transport = g * ((1 - w) * a + w * b)
        gain = (1 - 2 * w) * np.divide(upwind - g * a, g * a, out=np.zeros_like(a), where=g * a != 0)
        flux = transport + gain * (transport + conductance * (forward - backward) / c) if fitted else upwind
        flux = flux + conductance * (density - upper)
        if not axis.periodic:
            np.moveaxis(flux, along, 0)[-1] = 0
        return flux


def _face_values(field, along, periodic, order):
    """Return the values on the left and on the right of each cell's upper face, with van Albada's limiter."""
    back, front = field - np.roll(field, 1, along), np.roll(field, -1, along) - field
    slope = (order - 1) * np.maximum(back * front, 0) * (back + front) / np.maximum(back**2 + front**2, 1e-300)
    if not periodic:
        np.moveaxis(slope, along, 0)[[0, -1]] = 0
    return field + slope / 2, np.roll(field - slope / 2, -1, along)


def random_state(grid, seed, bound=1.0, rough=False):
    """Return two species. A `rough` state has empty cells and full ones."""
    random = np.random.default_rng(seed)
    density = random.uniform(0.05, 0.45, (2, *grid.shape))
    if rough:
        density *= random.random(density.shape) < 0.6
        sigma = density.sum(axis=0)
        density /= np.where((random.random(grid.shape) < 0.3) & (sigma > 0), sigma, 1)
    return density * (bound or 1.0)
