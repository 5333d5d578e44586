"""Models and helpers for the tests of stability and branches."""

import numpy as np

from parsat import Grid, Model, Simulation

STICKY = Model(
    entropy="rho * log(rho) + (1 - rho) * log(1 - rho)",
    saturation="1 - sigma",
    interaction="-a * gaussian(0.1)",
    parameters={"a": 6},
)
BRUSSELATOR = Model(
    ["u", "v"],
    "(u^2 + v^2) / 2",
    mobility=[[1, 0], [0, 1]],
    source={"u": "1 - (b + 1) * u + u^2 * v", "v": "b * u - u^2 * v"},
    parameters={"b": 1},
)


def ring(cells, comm=None):
    return Grid(x=(-1, 1), cells=cells, periodic="x", comm=comm)


def settled(*arguments, **settings):
    simulation = Simulation(*arguments, **settings)
    simulation.steady_state(quiet=True)
    return simulation


def decay_rate(steady, time, lasting=6, size=1e-3):
    """Return the rate at which a disturbance of a steady simulation changes, at `lasting` times `time`."""
    state = steady.gather()
    noise = np.random.default_rng(0).standard_normal(state.shape)
    smooth = sum(np.cumsum(noise, axis) for axis in range(1, state.ndim))
    smooth -= np.sum(smooth * state, axis=tuple(range(1, state.ndim)), keepdims=True) / state.sum()
    start = state * (1 + size * smooth / np.abs(smooth).max())
    simulation, states = Simulation(steady.model, steady.grid, start, time_order=2), []
    for end in (lasting - 1, lasting - 0.5, lasting):
        simulation.run(end * time, dt=time / 12, quiet=True)
        states.append(simulation.gather())
    before, after = (np.linalg.norm(change) for change in np.diff(states, axis=0))
    return np.log(after / before) / (time / 2)
