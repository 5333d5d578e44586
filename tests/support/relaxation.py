"""A stand-in for Simulation with a known answer and nothing to compile, for tests of the time loop and of storage.

Each cell relaxes towards a target of its own, du/dt = target - u, by implicit Euler steps.
"""

import math
from collections import defaultdict

import numpy as np

from parsat import Grid, Model
from parsat.runtime.parallel import MPI
from parsat.timeloop.runnable import Runnable


def target(shape, species=2):
    """Return values that differ in every cell and species, with the species first."""
    return 1 + np.arange(species * math.prod(shape), dtype=float).reshape(species, *shape)


class Relaxation(Runnable):
    def __init__(self, cells=(7, 5), species=("a", "b"), time=0.0, mask=None, comm=None, entropy="a**2"):
        bounds = dict(zip("xyz", [(0, 1), (-2, 4), (7, 8)][: len(cells)], strict=False))
        self.grid = Grid(**bounds, cells=cells, mask=mask, comm=comm)
        self.model = Model([f"s{p}" for p in range(len(species))], source=1)
        self._model = {"species": list(species), "entropy": entropy}
        self.evolution, self.first_notices, self.guarantees = self, [], defaultdict(lambda: None)
        self._target = np.moveaxis(target(self.grid.shape, len(species)), 0, -1)[self.grid.box].copy()
        self.inside = None if mask is None else mask[self.grid.box]
        self.timings, self.counts, self.speed = {"relaxing": 0.0}, {"newton": 0}, math.inf
        self.restore(np.zeros_like(self._target), time, {"steps": 0, "next": 0.01})

    def describe(self):
        return {"model": self._model, "grid": self.grid.describe(), "simulation": {"time": self.time}}

    def density(self):
        return self._density

    variables = density

    def memory(self):
        return {"steps": self.steps, "next": self._next}

    def restore(self, block, time, memory):
        self._density, self.time, self.steps, self._next = block.copy(), time, memory["steps"], memory["next"]
        self._measure(0.0)

    def step_to(self, time):
        dt = time - self.time
        self._density = (self._density + dt * self._target) / (1 + dt)
        self.time, self.steps = time, self.steps + 1
        self.counts["newton"] += 1
        self._measure(dt)

    def advance(self, limit, tolerance=None, until=None):
        self.step_to(min(limit, self.time + self._next))
        self._next *= 1.3

    def settled(self, threshold=None):
        return self.speed < (threshold or 1e-8)

    def _measure(self, dt):
        comm, cells = self.grid.comm, tuple(range(self.grid.dimension))
        mass = comm.allreduce(self._density.sum(axis=cells))
        self.speed = comm.allreduce((1 - self._density / self._target).max(), op=MPI.MAX)
        self.row = {"time": self.time, "dt": dt, "energy": -mass.sum(), "dissipation": 0.0, "newton": 1, "krylov": 2}
        self.row |= {"min": 0.0, "max_total": 0.0, "mass": mass, "entered": 0 * mass, "reacted": mass}
