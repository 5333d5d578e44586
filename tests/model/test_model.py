"""Building a model: names, shapes, the record of it, and when its energy need not fall."""

import json
import math

import numpy as np
import pytest
import sympy

from parsat import InputError, Model
from parsat.formula.evaluation import evaluate

TWO = ["a", "b"]


@pytest.mark.parametrize(
    "name", ["N", "E", "S", "I", "e", "gamma", "lambda", "beta", "if", "None", "s0", "p0", "größe"]
)
def test_names_that_python_or_sympy_reserve_are_free(name):
    as_species = Model(species=[name], entropy=f"k * {name}^2", parameters={"k": 3})
    assert evaluate(as_species.entropy, as_species.values | {as_species.symbols[0]: 2}) == 12
    as_parameter = Model(entropy=f"{name} * rho^2", parameters={name: 3})
    assert evaluate(as_parameter.entropy, as_parameter.values | {as_parameter.symbols[0]: 2}) == 12


def test_a_greek_letter_and_its_name_are_the_same():
    model = Model(
        species=["ρ₁"], entropy="µ * rho1 * σ + ϵ", potential={"rho1": "λ"}, parameters={"mu": 2, "ε": 1, "lambda": 5}
    )
    assert model.species == ("rho1",)
    assert evaluate(model.entropy, model.values | {model.symbols[0]: 3}, sigma=3) == 19
    assert evaluate(model.potential[0], model.values) == 5


def test_a_parameter_may_be_a_formula_of_earlier_ones():
    assert Model(parameters={"h": "1/64", "k": "2 * pi / h"}).parameters == {"h": 1 / 64, "k": 128 * math.pi}


def test_a_new_parameter_value_leaves_the_formulas_as_they_are():
    one, other = (Model(entropy="k * rho^k", parameters={"k": k}) for k in (2, 3.5))
    assert one.entropy == other.entropy
    assert one.values != other.values


def test_per_species_is_one_for_all_or_by_name():
    assert Model(TWO, potential=2).potential == (2, 2)
    assert Model(TWO, potential={"b": 2}).potential == (0, 2)
    assert Model(TWO, potential=[1, 2]).potential == (1, 2)


@pytest.mark.parametrize("kind", [list, np.array, sympy.Matrix])
def test_a_matrix_keeps_its_rows(kind):
    model = Model(
        TWO, interaction=kind([[1, 2], [3, 4]]), mobility=kind([[1, 2], [0, 4]]), gradient=kind([[2, 1], [1, 3]])
    )
    assert model.interaction == ((1, 2), (3, 4))
    assert model.mobility.tolist() == [[1, 2], [0, 4]]
    assert model.gradient.tolist() == [[2, 1], [1, 3]]
    assert json.loads(json.dumps(model.describe())) == model.describe()


def test_terms_that_do_nothing_cost_nothing():
    model = Model(
        TWO, interaction=[[0, "0"], [0, 0]], mobility=[["a", 0], [0, "b"]], gradient=[[0, 0], [0, 0]], source="0"
    )
    assert (model.interaction, model.mobility, model.gradient, model.source) == (None,) * 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"species": ["x"]}, "'x' is taken: it is a coordinate"),
        ({"species": ["time"]}, "'time' is taken"),
        ({"species": ["σ"]}, "the total density"),
        ({"species": ["rho", "ρ"]}, "already a species"),
        ({"species": ["T cells"]}, "cannot be used in formulas"),
        ({"species": ["a/b"]}, "cannot be used in formulas"),
        ({"species": []}, "one or more names"),
        ({"parameters": {"rho": 1}}, "it is a species"),
        ({"parameters": {"r": 1}}, "distance from the origin"),
        ({"parameters": {"k": math.inf}}, r"parameters\.k"),
        ({"parameters": {"k": "0,5"}}, "Decimals take a point"),
        ({"parameters": [1]}, "a number for each name"),
        ({"potential": {"roh": 1}}, "Did you mean 'rho'"),
        ({"potential": "noise(0.5)"}, "seed of noise must be a whole number"),
        ({"potential": "noise(x)"}, "seed of noise must be a whole number"),
        ({"potential": "noise(noise(1))"}, "seed of noise must be a whole number"),
        ({"entropy": "t * rho"}, "cannot depend on t"),
        ({"potential": [1, 2]}, "list of 2 for 1 species"),
        ({"potential": np.array(["a"])}, "real numbers"),
        ({"interaction": "t * r"}, "cannot depend on t"),
        ({"species": TWO, "interaction": "r"}, "must be 2 by 2"),
        ({"species": TWO, "interaction": [["r", "r"], ["r"]]}, "must be 2 by 2"),
        ({"species": TWO, "interaction": [["r", "r"], ["2r", "r"]]}, r"interaction\[1\]\[0\]"),
        ({"species": TWO, "mobility": ["a", "b"]}, "must be 2 by 2"),
        ({"species": TWO, "entropy": {"a": "a^2"}}, "one formula"),
        ({"species": TWO, "gradient": [[1, 1], [0, 1]]}, "not symmetric"),
        ({"gradient": -1}, "not positive semi-definite"),
        ({"source": lambda x: x}, "a number or a formula"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Model(**arguments)


@pytest.mark.parametrize(
    ("arguments", "caveat"),
    [
        ({"entropy": "a * (log(a) - 1) + sigma^3 + (a - b)^2"}, None),
        ({"entropy": "a * log(a) + (1 - sigma) * log(1 - sigma)", "saturation": "1 - sigma"}, None),
        ({"concave_entropy": "sigma * (2 - sigma)"}, None),
        ({"mobility": [["a * (1 - a)", "-a * b"], ["-a * b", "b * (1 - b)"]], "saturation": "1 - sigma"}, None),
        ({"mobility": [["a", "5 * a * b"], ["-5 * a * b", "b"]]}, None),
        ({"entropy": "a^2 + b^2 + 3 * a * b"}, "entropy is not convex"),
        ({"entropy": "-abs(sigma - 1)"}, "entropy is not convex"),
        ({"concave_entropy": "a^2"}, "not concave"),
        ({"mobility": [["a", "3 * a"], [0, "b"]]}, "not positive semi-definite"),
        ({"potential": {"b": "x * t"}}, "depends on time"),
        ({"source": "a"}, "source"),
    ],
)
def test_why_the_energy_need_not_fall(arguments, caveat):
    caveats = Model(TWO, **arguments).energy_caveats(2.0)
    assert [caveat in text for text in caveats] == [True] if caveat else caveats == []


def test_the_record_rebuilds_the_model():
    model = Model(TWO, "k * sigma^2", {"a": "x"}, [["r", 0], [1, "-cone(k)"]], "1 - sigma", parameters={"k": "1/3"})
    again = Model(**json.loads(json.dumps(model.describe())))
    assert (again.entropy, again.potential, again.interaction) == (model.entropy, model.potential, model.interaction)
    assert again.values == model.values


def test_the_record_tells_arrays_and_functions_apart():
    def well(depth):
        return lambda x: depth * x**2

    records = [
        Model(potential=v).describe() for v in (well(1), well(2), np.zeros(4), np.eye(4)[3], well(1), np.zeros(4))
    ]
    assert len({json.dumps(record) for record in records}) == 4
    assert records[:1] + records[2:3] == records[4:]


def test_a_file_of_pickled_objects_is_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}], dtype=object))
    (tmp_path / "text.npy").write_text("1 2 3")
    (tmp_path / "empty.npy").touch()
    for name in ("objects.npy", "text.npy", "empty.npy", "absent.npy"):
        with pytest.raises(InputError, match=f"cannot be read from .*{name}"):
            Model(potential=tmp_path / name)


def test_parameters_cannot_be_changed_behind_the_equation():
    model = Model(entropy="D * rho^2", parameters={"D": 1})
    with pytest.raises(TypeError):
        model.parameters["D"] = 2
    with pytest.raises(AttributeError):
        model.parameters = {"D": 2}
    assert model.describe()["parameters"] == {"D": 1}


FLORY = "rho*log(rho) + (1-rho)*log(1-rho) + chi*rho*(1-rho)"


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize("saturation", [None, "1 - sigma / u"])
@pytest.mark.parametrize(("chi", "convex"), [(4, False), (2.01, False), (1.99, True)])
def test_convexity_is_checked_beyond_the_initial_densities(chi, convex, saturation, unit):
    model = Model(entropy=FLORY.replace("rho", "(rho/u)"), saturation=saturation, parameters={"chi": chi, "u": unit})
    assert ["not convex" in text for text in model.energy_caveats(0.14 * unit)] == ([] if convex else [True])


@pytest.mark.parametrize("total", [0, 1e-3, 1, 50])
@pytest.mark.parametrize("entropy", ["sqrt(1 + rho^2)", "log(1 + exp(rho))", "exp(rho)", "-sqrt(rho)", "abs(rho - 1)"])
def test_round_off_at_high_densities_is_no_fault(entropy, total):
    assert Model(entropy=entropy).energy_caveats(total) == []


def test_a_fault_far_above_the_initial_densities_is_found():
    assert "not convex" in Model(entropy="rho^2 - rho^3 / 1e5").energy_caveats(1)[0]


def test_a_copy_with_other_parameters_shares_the_expressions_and_is_checked_anew():
    potential, parameters = {"rho": "k * x"}, {"α": 1, "k": "2 * alpha"}
    model = Model("rho", "k * rho^2", potential, "-cone(k)", "1 - sigma / k", gradient="k", parameters=parameters)
    potential["rho"], parameters["k"] = "x^2", 7
    copy = model.with_parameters(alpha=3)
    assert (dict(copy.parameters), copy.bound, copy.gradient.item()) == ({"alpha": 3, "k": 6}, 6, 6)
    assert copy.entropy is model.entropy
    assert copy.potential[0] is model.potential[0]
    assert model.bound == 2
    with pytest.raises(InputError, match="lengths in cone must be positive"):
        model.with_parameters(k=-1)
    with pytest.raises(InputError, match="Did you mean 'alpha'"):
        model.with_parameters(alfa=1)


def test_a_model_may_take_the_name_of_an_unreserved_function():
    model = Model(["I0"], "K1 * I0^2 + floor", potential="besselk(1, x)", parameters={"K1": 2, "floor": 1})
    assert not model.entropy.atoms(sympy.Function)
    with pytest.raises(InputError, match=r"write K1\*\("):
        Model(entropy="K1(1 - rho)", parameters={"K1": 2})
