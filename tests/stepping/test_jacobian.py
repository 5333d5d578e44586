"""The assembled and the matrix-free Jacobian against central differences of the residual."""

import numpy as np
import pytest
from support.plain import Family, random_state

from parsat import Grid, Simulation
from parsat.mesh.exchange import largest

LOCAL = {"own": 0, "cross": 0}
WALLS = {"x_min": {"density": {"a": 0.2, "b": 0.1}}, "x_max": {"outflux": {"a": "a * b", "b": "b - 0.1"}}}
REACTION = {"source": {"a": "a * (1 - sigma) * y", "b": "a - b"}}
GRADIENT = {"gradient": [[0.02, 0.01], [0.01, 0.03]], "concave_entropy": "-a**2"}
# The model, the simulation's settings, and whether the assembled matrix is the whole Jacobian.
CASES = {
    "local": (Family(**LOCAL), {}, {}, True),
    "heat and a flat psi": (Family(**LOCAL, heat=0.2, power=2), {}, {}, True),
    "shared psi": (Family(**LOCAL, heat=0.2, mixing=(0.9, -0.4)), {}, {}, True),
    "published": (Family(**LOCAL, heat=0.2, mixing=(0.9, -0.4)), {}, {"scheme": "implicit-published"}, True),
    "semi-implicit": (Family(**LOCAL), {}, {"scheme": "semi-implicit"}, True),
    "reactions and walls": (Family(**LOCAL), REACTION, {"walls": WALLS}, True),
    "gradient": (Family(**LOCAL), GRADIENT, {"walls": WALLS}, True),
    "convolution": (Family(), {}, {"walls": WALLS}, False),
    "second order": (Family(), {}, {"order": 2}, False),
    "everything": (Family(heat=0.2, mixing=(0.9, -0.4)), REACTION | GRADIENT, {"order": 2, "walls": WALLS}, False),
}


def check(name):
    family, terms, settings, assembled_is_whole = CASES[name]
    grid, dt = Grid(x=(-1, 1), y=(0, 0.7), cells=(9, 8), periodic="y", mask="r > 0.3"), 0.1
    work = Simulation(family.model(**terms), grid, random_state(grid, 5), **settings).evolution._work
    system, old, jacobian = work.system, work.state, work.scheme.newton.jacobian
    random, active = np.random.default_rng(grid.comm.rank), system.active[:, None]
    state, direction = (
        old.density * random.uniform(0.9, 1.1, old.density.shape),
        random.normal(size=old.density.shape) * active,
    )
    system.begin(dt, old.density, old.convolved, old.scale, lagged=work.scheme.lagged)

    def residual(density):
        system.evaluate(density, system.convolve(density))
        return density - dt * system.owned(system.rate)

    expected = (residual(state + 1e-7 * direction) - residual(state - 1e-7 * direction)) / 2e-7
    residual(state)
    jacobian.with_convolution = True
    jacobian.linearise(dt, np.ones(2))
    if "gradient" in terms:  # The further unknowns take the values that their own rows ask for.
        direction = np.hstack([direction, system.gradient_term(system.ghosts.spread(direction))])
        expected = np.hstack([expected, np.zeros_like(expected)])
    vector, result = jacobian.matrix.createVecs()
    vector.array[:] = direction.ravel()
    jacobian.matrix.mult(vector, result)
    products = [jacobian.product(direction), *[result.array.reshape(direction.shape)] * assembled_is_whole]
    size, *errors = largest(
        grid.comm, [np.abs(field * active).max() for field in (expected, *(p - expected for p in products))]
    )
    assert max(errors) < 1e-7 * size


@pytest.mark.parametrize("name", CASES)
def test_the_jacobian_matches_differences(name):
    check(name)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["local", "gradient", "everything"])
def test_the_jacobian_matches_differences_in_parallel(name):
    check(name)
