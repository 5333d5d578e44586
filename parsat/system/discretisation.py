"""The right-hand side of the equation on a window of the grid: -div F + source, with its energy."""

from collections.abc import Sequence

import numpy as np

from parsat.errors import InputError
from parsat.mesh import cells as own
from parsat.mesh.blocks import Box
from parsat.mesh.exchange import Ghosts
from parsat.runtime.parallel import collectively
from parsat.system import faces
from parsat.system.flux import AxisFlux, Cells, saturation
from parsat.system.terms import Terms, depends_on_time
from parsat.terms.convolution import Convolution
from parsat.terms.reactions import ReactingCells, positions
from parsat.terms.walls import FixedWall, outflux_cells

Array = np.ndarray


class Discretisation:
    """Call `begin` for a step, then `evaluate` for each trial state. All methods are collective unless they say not.

    Densities come and go with the shape (cell, species). The attributes `cells`, `xi` and `rate` are ghosted, with the
    shape (species, ghosted cell).
    """

    def __init__(self, terms: Terms, window: Box) -> None:
        self.terms, self.comm, grid = terms, terms.grid.comm, terms.grid
        self.blocks = blocks = grid.blocks(window, terms.order)
        self.ghosts = Ghosts(self.comm, blocks, terms.species)
        self.inside = terms.inside(blocks.box)
        self.active = np.ones(blocks.count, dtype=bool) if self.inside is None else self.inside.ravel()
        present = self.ghosts.spread(np.outer(self.active, np.ones(terms.species)))[0] > 0
        self.all_fluxes = [AxisFlux(terms, blocks, axis, present) for axis in reversed(range(grid.dimension))]
        weights = {flux.axis: flux.weight for flux in self.all_fluxes}
        self.fixed_walls = [
            FixedWall(wall, terms.model, grid, blocks, self.inside, weights[wall.axis])
            for wall in terms.walls
            if wall.outflux is None
        ]
        self._all_reacting = [outflux_cells(wall, grid, blocks, self.inside) for wall in terms.walls if wall.outflux]
        if terms.reaction is not None:
            cells = np.flatnonzero(self.active)
            self._all_reacting.append(ReactingCells(terms.reaction, cells, positions(grid, blocks, cells)))
        self._convolution = terms.interaction and Convolution(terms.interaction, grid, blocks)
        self.cells = self._new_cells()
        self.xi, self.rate, self.scratch = (np.zeros(self.ghosts.shape) for _ in range(3))
        self._kappa = np.asarray(terms.model.gradient)
        self._time: float | None = None
        self.potential: Array | None = None
        self._ghosted_potential: Array | None = None
        self._forcing: Array | None = None

    def convolve(self, density: Array) -> Array | None:
        if not self._convolution:
            return None
        self.terms.clock.counts["convolutions"] += 1
        with self.terms.clock("convolution"):
            return self._convolution(density)

    def begin(
        self,
        time: float,
        old: Array,
        convolved: Array | None,
        scale: Array,
        axis: int | None = None,
        lagged: bool = False,
    ) -> None:
        """Fix what a step from `old` to `time` holds fixed. `convolved` is W * old.

        With an `axis`, only its faces are open, and sources act with the last axis. With `lagged`, the values at the
        faces are those of `old`.
        """
        terms = self.terms
        self.set_time(time)
        if scale is not self.cells.scale:
            self.cells = self.cells.rescaled(scale)
        self._old_convolved, self.lagged = convolved, lagged
        self.fluxes = [flux for flux in self.all_fluxes if axis in (None, flux.axis)]
        self.reacting = [part for part in self._all_reacting if axis in (None, part.axis or 0)]
        self._forced = self._forcing is not None and not axis
        if terms.concave_variation is not None or lagged:
            cells = self._load(old, self._new_cells().rescaled(scale))
            if terms.concave_variation is not None:
                self._concave = terms.concave_variation(cells.density, cells.floor)
            for flux in self.fluxes if lagged else ():
                flux.reconstruct(cells)

    def set_time(self, time: float) -> None:
        terms, first = self.terms, self._time is None
        if not first and (time == self._time or not terms.timed):
            self._time = time
            return
        where = (self.blocks.box, time, self.inside)
        self._time, potential = None, terms.model.potential  # If sampling fails, nothing counts as done.
        if any(map(depends_on_time, potential)) or (first and any(entry != 0 for entry in potential)):
            self.potential, self._ghosted_potential = terms.sample(potential, "potential", *where), None
        if terms.forcing is not None and (first or any(map(depends_on_time, terms.forcing))):
            self._forcing = terms.sample(terms.forcing, "source", *where)
        if self.fixed_walls:
            with collectively(self.comm):
                for wall in self.fixed_walls:
                    wall.set_time(time)
        self._time = time

    @property
    def time(self) -> float:
        assert self._time is not None
        return self._time

    def evaluate(self, density: Array, convolved: Array | None, jitter: Array | None = None) -> None:
        """Set `rate` for a density and its convolution, and `flows` for this rank. `jitter` multiplies xi."""
        terms, cells = self.terms, self.cells
        with terms.clock("fluxes"):
            self.density = density
            self._load(density, cells)
            self._variation(convolved)
            if jitter is not None:
                self.xi *= jitter
            self.rate.fill(0)
            # By species: what enters through walls, what reacts, and the sum of the sizes of both.
            self.flows = np.zeros((3, terms.species))
            for flux in self.fluxes:
                if not self.lagged:
                    flux.reconstruct(cells)
                flux.evaluate(cells, self.xi, self.scratch)
                faces.subtract_divergence(self.scratch, flux.stride, flux.reciprocal, self.rate)
                for wall in self.fixed_walls:
                    if wall.wall.axis == flux.axis:
                        self._tally(
                            0, self.scratch[:, wall.faces] * (-flux.reciprocal if wall.wall.upper else flux.reciprocal)
                        )
            for rates, where, kind in self.local_rates(density):
                self.add_local(rates, where, self.rate)
                self._tally(kind, rates)

    def local_rates(self, density: Array) -> list[tuple[Array, Array | None, int]]:
        """Return each rate that is no flux between cells, its cells, and its row in `flows`. Not collective."""
        found: list[tuple[Array, Array | None, int]] = [
            (part.rates(density, self.cells.scale, self.time), part.cells, int(part.axis is None))
            for part in self.reacting
        ]
        return [*found, (self._forcing.T, None, 1)] if self._forced and self._forcing is not None else found

    def add_local(self, values: Array, cells: Array | None, ghosted: Array) -> None:
        """Add (species, cell) values on some of this rank's cells, or all, to a ghosted field. Not collective."""
        if cells is None or len(cells) == self.blocks.count:
            self._interior(ghosted)[...] += values.reshape(-1, *self.blocks.shape)
        else:
            ghosted[:, self.blocks.cells[cells]] += values

    def owned(self, ghosted: Array) -> Array:
        """Return a ghosted field with the shape (cell, species). Not collective."""
        return own.gather(ghosted, self.blocks.cells, np.empty((self.blocks.count, len(ghosted))))

    def spread_external(self, field: Array, out: Array | None = None) -> Array:
        """Return a smooth part of xi, ghosted."""
        out = self.ghosts.spread(field, out)
        for wall in self.fixed_walls:
            wall.extrapolate(out)
        return out

    def gradient_term(self, density: Array) -> Array:
        """Return -kappa Laplacian(density) of a ghosted density, as (cell, species). Not collective."""
        laplacian = np.zeros_like(density)
        for flux in self.all_fluxes:
            faces.differences(density, flux.weight, flux.stride, flux.reciprocal, self.scratch)
            faces.subtract_divergence(self.scratch, flux.stride, flux.reciprocal, laplacian)
        return self.owned(-(self._kappa @ laplacian))

    def energy_parts(self, convolved: Array | None) -> list[float]:
        """Return this rank's part of the last evaluated state's energy, and of its size. Not collective."""
        terms, cells = self.terms, self.cells
        entropy = terms.entropy(cells.density, cells.floor, self.scratch[:1])[0]
        fields = (self.density[:0] if field is None else field for field in (self.potential, convolved))
        energy, size = own.energy(self.density, entropy, self.xi, *fields, self.blocks.cells, self.active)
        for flux in self.all_fluxes if terms.model.gradient is not None else ():
            faces.differences(cells.density, flux.weight, flux.stride, flux.reciprocal, self.scratch)
            steps = self.scratch[:, : -flux.stride]
            part = ((self._kappa @ steps * steps).sum(axis=0) * flux.share[: -flux.stride]).sum() / 4
            energy, size = energy + part, size + part
        return [terms.grid.cell_volume * energy, terms.grid.cell_volume * size]

    def dissipation(self) -> float:
        """Return this rank's part of the last evaluated state's dissipation rate. Not collective."""
        return self.terms.grid.cell_volume * sum(flux.dissipation() for flux in self.fluxes)

    def mobilities(self) -> Array:
        """Return psi times the size of each row of M, in each ghosted cell. Not collective."""
        terms, cells = self.terms, self.cells
        if terms.mobility is None:
            return cells.density * cells.psi[0]
        matrix = terms.mobility(cells.density, cells.floor).reshape(terms.species, terms.species, -1)
        return np.abs(matrix).sum(axis=1) * cells.psi[0]

    def check_finite(self) -> None:
        """Refuse the last evaluated state if a term of the equation has no value there."""
        terms = self.terms
        fields: Sequence[tuple[str, Array]] = [
            ("The slope of the entropy", self.owned(self.xi)),
            *((part.reaction.name, self._scattered(part)) for part in self.reacting),
            ("The flux, with its mobility and saturation,", self.owned(self.rate)),
            ("The entropy", self.owned(terms.entropy(self.cells.density, self.cells.floor))),
        ]
        for name, field in fields:
            with collectively(self.comm):
                if (wrong := ~np.isfinite(field).all(axis=1) & self.active).any():
                    cell = int(wrong.argmax())
                    state = ", ".join(map("{} = {:.6g}".format, terms.model.species, self.density[cell]))
                    raise InputError(
                        f"{name} is not finite at {terms.grid.place(self.blocks.box, cell)}, where {state}. Keep the "
                        "data where the formula is defined; a saturation keeps the total below its bound."
                    )

    def destroy(self) -> None:
        self.ghosts.destroy()
        if self._convolution:
            self._convolution.destroy()

    def _new_cells(self) -> Cells:
        density, scale = np.zeros(self.ghosts.shape), np.ones(self.terms.species)
        sigma = density if len(density) == 1 else np.zeros_like(density[:1])
        return Cells(density, sigma, saturation(self.terms, sigma, scale), scale, scale)

    def _load(self, density: Array, cells: Cells) -> Cells:
        self.ghosts.spread(density, cells.density)
        for wall in self.fixed_walls:
            cells.density[:, wall.ghosts] = wall.density
        if self.terms.psi is not None:
            if cells.sigma is not cells.density:
                np.add.reduce(cells.density, axis=0, keepdims=True, out=cells.sigma)
            saturation(self.terms, cells.sigma, cells.floor, cells.psi)
        return cells

    def _variation(self, convolved: Array | None) -> None:
        terms, external = self.terms, self.potential
        terms.variation(self.cells.density, self.cells.floor, self.xi)
        if convolved is not None:  # At the mean of the two times, as the energy's decay needs.
            external = convolved + self._old_convolved
            external *= 0.5
            if self.potential is not None:
                external += self.potential
            self.xi += self.spread_external(external, self.scratch)
        elif external is not None:
            if self._ghosted_potential is None:
                self._ghosted_potential = self.spread_external(external)
            self.xi += self._ghosted_potential
        if terms.concave_variation is not None:
            self.xi += self._concave
        if terms.model.gradient is not None:
            self.xi += self.ghosts.spread(self.gradient_term(self.cells.density), self.scratch)

    def _interior(self, ghosted: Array) -> Array:
        return ghosted.reshape(-1, *self.blocks.ghosted_shape)[(slice(None), *self.blocks.interior)]

    def _tally(self, kind: int, rates: Array) -> None:
        self.flows[kind] += rates.sum(axis=1)
        self.flows[2] += np.abs(rates).sum(axis=1)

    def _scattered(self, part: ReactingCells) -> Array:
        field = np.zeros_like(self.density)
        field[part.cells] = part.rates(self.density, self.cells.scale, self.time).T
        return field
