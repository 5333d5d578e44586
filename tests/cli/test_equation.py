"""The printed equation is the one that is solved."""

import numpy as np
import pytest

from parsat import Model
from parsat.cli.equation import bound, equation
from parsat.formula.evaluation import evaluate


def test_every_term_is_stated_in_the_users_names():
    model = Model(
        species=["u", "N"],
        entropy="u * (ln(u) - 1) + gamma * sigma^2 / 2",
        concave_entropy="-N^2",
        potential={"N": "x"},
        interaction=[[0, "r^2"], [0, 0]],
        mobility=[["u", "-u * N"], [0, "1 + N"]],
        saturation="2 - sigma",
        source={"u": "-u"},
        gradient=[[3, 0], [0, 0]],
        parameters={"gamma": "1/4"},
    )
    assert equation(model, 1) == [
        "d u/dt = div(psi (u grad xi[u] - u*N grad xi[N])) - u",
        "d N/dt = div(psi (N + 1) grad xi[N])",
        "xi[u] = gamma*sigma + log(u) + convolve(W[u][N], N) - 3 Laplacian(u)",
        "xi[N] = gamma*sigma - 2*N + x",
        "W[u][N] = r^2",
        "psi = 2 - sigma",
        "sigma = u + N",
        "gamma = 0.25",
    ]
    assert bound(model).startswith("sigma <= 2,")
    assert bound(Model(saturation="exp(-sigma)")) == "none, since psi has no zero"


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    "formula",
    [
        "gaussian(0.3) - newtonian() + tophat(1) * exponential(2) / cone(5)",
        "(x^2)^y + 2^(x*y + 1) - exp(2 * log(3 * x)) + (x / y)^0.3 + (1 / x)^y",
        "where(x > y, -abs(x - 1), min(x, y, 1)) * (x != 1) + atan2(x, y) * sign(y - 1) - (x <= y)^2",
    ],
)
def test_a_printed_formula_reads_back_as_the_same_function(formula, dimension):
    model = Model(potential=formula)
    again = Model(potential=equation(model, dimension)[1].removeprefix("xi[rho] = "))
    x, y = np.random.default_rng(0).uniform(0.1, 2, (2, 30))
    expected = evaluate(model.potential[0], {}, x=x, y=y, dimension=dimension)
    np.testing.assert_allclose(evaluate(again.potential[0], {}, x=x, y=y), expected, rtol=1e-7)


def test_drift_diffusion_and_fields_are_stated():
    fields = {
        "pull": {"kernel": "cone(1)", "of": "rho * c"},
        "c": {"diffusion": "2 + x", "source": "rho - c"},
        "phi": {"diffusion": 1, "source": "-rho", "instant": True},
    }
    model = Model(potential="-5 * pull", drift=["phi", 0], diffusion=0.25, saturation="1 - sigma", fields=fields)
    assert equation(model, 2) == [
        "d rho/dt = div(psi (rho grad xi[rho] - rho (phi, 0)) + 0.25 grad rho)",
        "d c/dt = div((x + 2) grad c) - c + rho",
        "0 = div(grad phi) - rho",
        "xi[rho] = -5*pull",
        "pull = convolve(K[pull], c*rho)",
        "K[pull] = max(1 - r, 0)",
        "psi = 1 - sigma",
        "sigma = rho",
    ]
