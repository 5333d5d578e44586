"""The cases of drivers/validation.py, and a check of the guarantees at every step of a run."""

import runpy
from types import SimpleNamespace

import numpy as np
from support.launch import ROOT

known = SimpleNamespace(**runpy.run_path(str(ROOT / "drivers/validation.py")))


def run_checked(simulation, until, dt=None, *, closed=True, dissipative=True, **others):
    """Run, and check the bounds, the mass and the energy from the gathered state after each step."""
    volume, species = simulation.grid.cell_volume, len(simulation.model.species)
    mass, energies = simulation.gather().reshape(species, -1).sum(axis=1) * volume, [simulation.energy()]

    def check(_):
        state = simulation.gather().reshape(species, -1)
        assert state.min() >= 0
        assert state.sum(axis=0).max() <= simulation.model.bound * (1 + 1e-12)
        if closed:
            np.testing.assert_allclose(state.sum(axis=1) * volume, mass, rtol=1e-11)
        energies.append(simulation.energy())
        assert np.isfinite(energies[-1])
        if closed and dissipative:
            assert energies[-1] <= energies[-2] + 1e-12 * max(map(abs, energies))

    simulation.run(until, dt, callback=check, quiet=True, **others)
    return simulation.gather()
