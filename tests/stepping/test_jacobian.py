"""The assembled and the matrix-free Jacobian against central differences of the residual."""

import numpy as np
import pytest
from support import signalling
from support.plain import Family, random_state

from parsat import Grid, Simulation
from parsat.mesh.exchange import largest
from parsat.scheme.form import Variant
from parsat.solve.jacobian import ExactJacobian, Linearisation, fill, new_level

LOCAL = {"own": 0, "cross": 0}
WALLS = {"x_min": {"density": {"a": 0.2, "b": 0.1}}, "x_max": {"outflux": {"a": "a * b", "b": "b - 0.1"}}}
REACTION = {"source": {"a": "a * (1 - sigma) * y", "b": "a - b"}}
GRADIENT = {"gradient": [[0.02, 0.01], [0.01, 0.03]], "concave_entropy": "-a**2"}
ROOM = {"entropy": "a * log(a) + b * log(b) + (1 - sigma) * log(1 - sigma)"}
FITTED = {"diffusion": 0.2}
VARYING = {"diffusion": {"a": "0.01 + a * b", "b": "0.3 + x / 4"}, "drift": {"a": ["b", "1"], "b": ["x", "-a"]}}
STREAM = {"fields": {"c": {"diffusion": "0.1 + a", "drift": ["1 + c * b", "a - 3 * x"], "source": "a - c"}}}
STREAM_WALLS = {"x_min": {"value": {"c": 0.3, "a": 0.1}}, "x_max": {"outflux": {"c": "c"}}}
EXCHANGE = {"source": {"a": "2 * (b - a^2)", "b": "a^2 - b"}, **FITTED}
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
    "fitted": (Family(**LOCAL), FITTED, {}, True),
    "fitted, unsaturated": (Family(**LOCAL, bound=None), VARYING, {}, True),
    "fitted, steep": (Family(**LOCAL, pull=100, power=2), VARYING, {"walls": WALLS}, True),
    "fitted, beside walls": (Family(**LOCAL), FITTED, {"walls": WALLS}, True),
    "fitted, at second order": (Family(), VARYING, {"order": 2, "walls": WALLS}, False),
    "fitted, with a mobility": (Family(**LOCAL, mixing=(0.9, -0.4)), VARYING, {"walls": WALLS}, True),
    "fitted, with a mobility at second order": (Family(mixing=(0.9, -0.4)), VARYING, {"order": 2}, False),
    "a drifting signal": (Family(**LOCAL), STREAM, {"walls": STREAM_WALLS}, True),
    "a drifting signal at second order": (Family(**LOCAL), STREAM, {"walls": STREAM_WALLS, "order": 2}, False),
    "an exchange": (Family(**LOCAL), EXCHANGE, {"walls": WALLS}, True),
}


def at_random(name, lagged=True, totals=()):
    """Return a case's system, a stage, a state that does not solve it, and a direction."""
    family, terms, settings, _ = CASES[name]
    grid, dt = Grid(x=(-1, 1), y=(0, 0.7), cells=(9, 8), periodic="y", mask="r > 0.3"), 0.1
    initial = signalling.start(grid) if family is signalling else random_state(grid, 5)
    if "fields" in terms:
        initial = dict(zip("abc", [*initial, random_state(grid, 6)[0] - 0.25], strict=True))
    evolution = Simulation(family.model(**terms), grid, initial, **settings).evolution
    system, old = evolution.window.system, evolution.state
    random, columns = np.random.default_rng(grid.comm.rank), system.patch.owned(old.u[: system.problem.columns])
    variant = Variant(lagged, old_faces=settings.get("scheme") == "semi-implicit", totals=totals)
    direction = random.normal(size=columns.shape) * system.patch.active[:, None]
    stage = system.stage(dt, dt, old.u, old.scale, variant)
    return system, stage, columns * random.uniform(0.9, 1.1, columns.shape), direction


def check(name, **variant):
    system, stage, columns, direction = at_random(name, **variant)
    patch, active, assembled_is_whole = system.patch, system.patch.active[:, None], CASES[name][-1]
    state, ahead, behind = (system.complete(stage, system.load(columns + k * direction)) for k in (0, 1e-7, -1e-7))
    expected = (patch.owned(system.residual(stage, ahead)) - patch.owned(system.residual(stage, behind))) / 2e-7
    # The unknowns of a gradient energy take the values that their own rows ask for.
    mu = patch.owned(system.complete(stage, system.load(columns + direction)) - state)[:, system.form.mu]
    direction, expected = np.hstack([direction, mu]), np.hstack([expected, 0 * mu])
    level, at = new_level(system), Linearisation(stage, state, np.ones(direction.shape[1]))
    fill(level, system, at)
    whole, products = ExactJacobian(level, system, convolve=True), []
    whole.at, (vector, result) = at, level.matrix.mat.createVecs()
    vector.array[:] = direction.ravel()
    for matrix in (whole.mat, *[level.matrix.mat] * assembled_is_whole):
        matrix.mult(vector, result)
        products.append(result.array.reshape(direction.shape).copy())
    whole.destroy()
    size, *errors = largest(
        system.comm, [np.abs(field * active).max() for field in (expected, *(p - expected for p in products))]
    )
    assert max(errors) < 1e-7 * size


@pytest.mark.parametrize("name", CASES)
def test_the_jacobian_matches_differences(name):
    check(name)


@pytest.mark.parametrize("name", ["convolution", "everything"])
def test_it_matches_them_with_all_terms_at_the_new_time(name):
    check(name, lagged=False)


TOTALS = ((0, (1.0, 2.0)),)


def test_it_matches_them_where_a_total_replaces_a_row():
    check("an exchange", totals=TOTALS)


def test_the_row_of_a_total_is_the_weighted_sum_of_the_rows():
    def residual(totals):
        system, stage, columns, _ = at_random("an exchange", totals=totals)
        return system.patch.owned(system.residual(stage, system.complete(stage, system.load(columns))))

    np.testing.assert_allclose(residual(TOTALS), residual(()) @ [[1, 0], [2, 1]], atol=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "name",
    [
        "local",
        "gradient",
        "everything",
        "fields",
        "fields and a mobility",
        "fitted, beside walls",
        "fitted, at second order",
        "a drifting signal",
    ],
)
def test_the_jacobian_matches_differences_in_parallel(name):
    check(name)
