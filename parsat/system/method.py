"""The scheme of Bailo, Carrillo and Hu: equation (2.6) of their paper for one species, and (3.7) for a system.

    (rho - base) / length = -div F + sources                                    (3.7a)
    F = rho(upwind) psi(downwind) u,   at each face                             (3.7b)
    u = D M g,   g = -grad xi                                                   (3.7c to e)
    xi = H'(rho) + V + W * (rho + rho_old) / 2                                  (3.7f to h)

With base = rho_old and length = dt this is the paper's step. Other steppers choose another `Stage`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from parsat.mesh.blocks import Box
from parsat.mesh.differences import descent, subtract_divergence
from parsat.mesh.patch import Faces, Patch
from parsat.system.equation import Equation
from parsat.system.flux import Flux, Motion, Totals
from parsat.terms.stage import SENSED, Evaluation, Kept, Lagged, Stage
from parsat.terms.term import Drive, everywhere

Array = np.ndarray
_FLOOR = 1e-30  # Of a species' size: where log(rho) is taken in vacuum.


class System:
    """The equation on one window of the grid. It holds no state, and all methods are collective."""

    def __init__(self, equation: Equation, window: Box) -> None:
        grid, blocks = equation.grid, equation.grid.blocks(window, equation.order)
        self.equation, self.comm, self.clock = equation, grid.comm, equation.clock
        opened = [term.opens for term in equation.terms if term.opens]
        self.patch = Patch(grid, blocks, equation.problem.inside(blocks.box), opened)
        self.terms = [term.on(self.patch) for term in equation.terms]
        self.mobility = equation.mobility and equation.mobility.on(self.patch)
        self._shut = [[at for term in self.terms if (at := term.shut(axis))] for axis in range(grid.dimension)]

    def stage(
        self,
        time: float,
        length: float,
        base: Array,
        scale: Array,
        lagged: Kept | None = None,
        old_faces: bool = False,
        across: Faces | None = None,
        line: Array | None = None,
    ) -> Stage:
        """Return the equation u - base - length * rate(u) = 0.

        With `lagged`, which is `keep(base)`, the base is the paper's old state. With `old_faces` it gives the values
        at the faces too. With `across`, only those faces are open, and with `line`, only those within these cells.
        """
        faces = tuple(self.patch.faces) if across is None else (across,)
        if line is not None:
            within = self.patch.spread(1.0 * line[:, None])[0] > 0
            faces = tuple(
                replace(each, weight=each.weight * (within | np.roll(within, -each.stride))) for each in faces
            )
        relaxation = np.zeros(len(scale))
        for term in self.terms:
            term.set_relaxation(base, time, relaxation)
        stage = Stage(time, length, base, scale, _FLOOR * scale, None, faces, line, relaxation=relaxation)
        stage.fixed.update({term: term.fix(stage) for term in self.terms if term.opens})
        if lagged is not None:
            stage = replace(stage, lagged=Lagged(base, lagged, partial(self._ghosted, stage, base, lagged), old_faces))
        stage.fixed.update({term: term.fix(stage) for term in self.terms if not term.opens})
        return stage

    def keep(self, u: Array, time: float = 0.0) -> Kept:
        """Return the images of a state that are worth keeping: its convolutions."""
        return {name: image for term in self.terms for name, image in term.keep(u, time).items()}

    def keep_change(self, now: Evaluation, change: Array) -> Kept:
        """Return their derivative in the direction of a change of the state."""
        return {name: image for term in self.terms for name, image in term.keep_change(now, change).items()}

    def evaluate(self, stage: Stage, u: Array, kept: Kept | None = None, jitter: Array | None = None) -> Evaluation:
        """Return the scheme's values for a trial state. `kept` saves `keep(u)`, and `jitter` multiplies xi."""
        equation, kept = self.equation, self.keep(u, stage.time) if kept is None else kept
        with self.clock("fluxes"):
            cells = self._ghosted(stage, u, kept)
            xi, rate = np.zeros((equation.species, cells.shape[1])), np.zeros((equation.columns, cells.shape[1]))
            now = Evaluation(stage, u, kept, cells, xi, rate, np.zeros((3, len(rate))))
            for term in self.terms:
                term.add_xi(now)  # (3.7f to h)
            if jitter is not None:
                xi *= jitter
            carried = Totals.of(equation, stage.lagged.cells() if stage.lagged and stage.lagged.faces else cells, stage)
            for faces in stage.faces:
                now.fluxes.append(Flux(equation, faces, stage, carried, self._motion(now, faces)))  # (3.7c to e)
                flux = now.fluxes[-1].values()  # (3.7b)
                for term in self.terms:
                    term.add_flux(now, faces, flux)
                subtract_divergence(flux, faces, rate)  # (3.7a)
            for term in self.terms:
                term.add_rate(now)
        return now

    def nudged(self, now: Evaluation, u: Array) -> Evaluation:
        """Return an evaluation for a state within the solver's tolerance of it, with the same fluxes and rates."""
        kept = self.keep(u, now.stage.time)
        return replace(now, u=u, kept=kept, cells=self._ghosted(now.stage, u, kept))

    def at_rest(self, time: float, u: Array, scale: Array, kept: Kept | None = None) -> Evaluation:
        """Evaluate a state by itself, with everything at one time."""
        return self.evaluate(self.stage(time, 0.0, u, scale), u, kept)

    def drives(self) -> list[Drive]:
        """Return the formulas that depend on time, with where they act."""
        of_mobility = everywhere(self.patch, self.mobility.timed) if self.mobility else []
        return [*(drive for term in self.terms for drive in term.drives()), *of_mobility]

    def destroy(self) -> None:
        for term in self.terms:
            term.destroy()
        self.patch.destroy()

    def _motion(self, now: Evaluation, faces: Faces) -> Motion:
        speeds = [speed for term in self.terms if (speed := term.speed(now, faces)) is not None]
        mobility = None if self.mobility is None else self.mobility.at_faces(now, faces)
        drift = sum(speeds[1:], speeds[0]) if speeds else None
        return Motion(descent(now.xi, faces), mobility, drift, self._shut[faces.axis])

    def _ghosted(self, stage: Stage, u: Array, kept: Kept) -> Array:
        cells = self.patch.spread(u)
        if SENSED in kept:
            cells = np.vstack([cells, np.zeros((kept[SENSED].shape[1], cells.shape[1]))])
            self.patch.add_smooth(kept[SENSED], 1.0, cells[u.shape[1] :])
        for term in self.terms:
            term.fill_ghosts(stage, cells)
        return cells
