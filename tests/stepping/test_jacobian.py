"""The assembled and the matrix-free Jacobian against central differences of the residual."""

import numpy as np
import pytest
from parsat.mesh.differences import descent, subtract_divergence
from parsat.solve.linearisation import Point, Whole, fill, new_level
from support import signalling
from support.plain import Family, random_state

from parsat import Grid, Simulation
from parsat.mesh.exchange import largest

LOCAL = {"own": 0, "cross": 0}
WALLS = {"x_min": {"density": {"a": 0.2, "b": 0.1}}, "x_max": {"outflux": {"a": "a * b", "b": "b - 0.1"}}}
REACTION = {"source": {"a": "a * (1 - sigma) * y", "b": "a - b"}}
GRADIENT = {"gradient": [[0.02, 0.01], [0.01, 0.03]], "concave_entropy": "-a**2"}
ROOM = {"entropy": "a * log(a) + b * log(b) + (1 - sigma) * log(1 - sigma)"}
# The model, the simulation's settings, and whether the assembled matrix is the whole Jacobian.
CASES = {
    "local": (Family(**LOCAL), {}, {}, True),
    "heat and a flat psi": (Family(**LOCAL, heat=0.2, power=2), {}, {}, True),
    "shared psi": (Family(**LOCAL, heat=0.2, mixing=(0.9, -0.4)), {}, {}, True),
    "published": (Family(**LOCAL, heat=0.2, mixing=(0.9, -0.4)), {}, {"scheme": "implicit-published"}, True),
    "semi-implicit": (Family(**LOCAL), {}, {"scheme": "semi-implicit"}, True),
    "reactions and walls": (Family(**LOCAL), REACTION, {"walls": WALLS}, True),
    "gradient": (Family(**LOCAL), GRADIENT, {"walls": WALLS}, True),
    "an empty wall": (Family(**LOCAL, heat=0.2), {}, {"walls": {"x_max": {"density": {"a": 0.3}}}}, True),
    "a full wall": (Family(**LOCAL), ROOM, {"walls": {"x_min": {"density": {"a": 1}}}}, True),
    "convolution": (Family(), {}, {"walls": WALLS}, False),
    "second order": (Family(), {}, {"order": 2}, False),
    "everything": (Family(heat=0.2, mixing=(0.9, -0.4)), REACTION | GRADIENT, {"order": 2, "walls": WALLS}, False),
    "a wall for one": (Family(**LOCAL, heat=0.2), {}, {"walls": {"x_max": {"value": {"a": 0}}}}, True),
    "a full wall for one": (Family(**LOCAL), ROOM, {"walls": {"x_min": {"value": {"a": 0.9}}}}, True),
    "fields": (signalling, {}, {"walls": signalling.WALLS}, False),
    "fields and a mobility": (signalling, signalling.MOBILITY, {"walls": signalling.WALLS, "order": 2}, False),
    "fields and a gradient": (signalling, GRADIENT, {"scheme": "semi-implicit"}, False),
}


def check(name, lagged=True):
    family, terms, settings, assembled_is_whole = CASES[name]
    grid, dt = Grid(x=(-1, 1), y=(0, 0.7), cells=(9, 8), periodic="y", mask="r > 0.3"), 0.1
    initial = signalling.start(grid) if family is signalling else random_state(grid, 5)
    evolution = Simulation(family.model(**terms), grid, initial, **settings).evolution
    system, old = evolution.window.system, evolution.state
    random, active = np.random.default_rng(grid.comm.rank), system.patch.active[:, None]
    state, direction = old.u * random.uniform(0.9, 1.1, old.u.shape), random.normal(size=old.u.shape) * active
    stage = system.stage(
        dt, dt, old.u, old.scale, old.kept if lagged else None, settings.get("scheme") == "semi-implicit"
    )

    def residual(u):
        return stage.inertia * u - stage.lengths * system.patch.owned(system.evaluate(stage, u).rate)

    expected = (residual(state + 1e-7 * direction) - residual(state - 1e-7 * direction)) / 2e-7
    if "gradient" in terms:  # The further unknowns take the values that their own rows ask for.
        ghosted = system.patch.spread(direction[:, :2])
        laplacian = np.zeros_like(ghosted)
        for faces in system.patch.faces:
            subtract_divergence(descent(ghosted, faces), faces, laplacian)
        direction = np.hstack([direction, -system.patch.owned(laplacian) @ terms["gradient"]])
        expected = np.hstack([expected, np.zeros_like(expected[:, :2])])
    level, point = new_level(system), Point(system.evaluate(stage, state), np.ones(direction.shape[1]))
    fill(level, system, point)
    whole, products = Whole(level, system, convolution=True), []
    whole.point, (vector, result) = point, level.matrix.mat.createVecs()
    vector.array[:] = direction.ravel()
    for matrix in (whole.mat, *[level.matrix.mat] * assembled_is_whole):
        matrix.mult(vector, result)
        products.append(result.array.reshape(direction.shape).copy())
    whole.destroy()
    size, *errors = largest(
        grid.comm, [np.abs(field * active).max() for field in (expected, *(p - expected for p in products))]
    )
    assert max(errors) < 1e-7 * size


@pytest.mark.parametrize("name", CASES)
def test_the_jacobian_matches_differences(name):
    check(name)


@pytest.mark.parametrize("name", ["convolution", "everything"])
def test_it_matches_them_with_all_terms_at_the_new_time(name):
    check(name, lagged=False)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["local", "gradient", "everything", "fields", "fields and a mobility"])
def test_the_jacobian_matches_differences_in_parallel(name):
    check(name)
