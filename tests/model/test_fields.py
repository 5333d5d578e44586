"""Drift, diffusion, fields and wall conditions: what they are read as, and what is refused."""

import json

import numpy as np
import pytest
import sympy

from parsat import Grid, InputError, Model, Simulation
from parsat.case import read_case
from parsat.formula.evaluation import evaluate
from parsat.model.walls import read_condition

TWO = ["a", "b"]
FIELDS = {
    "near": {"kernel": "tophat(k)", "of": "a * c"},
    "c": {"diffusion": "k", "source": "sigma - c"},
    "phi": {"diffusion": 1, "source": "a - b", "instant": True},
    "matrix": {"source": "-a * matrix"},
}
MODEL = Model(TWO, fields=FIELDS, drift={"b": ["near", "t"]}, diffusion={"a": "1 + x^2"}, parameters={"k": 2})


def test_the_terms_are_expressions_of_the_unknowns():
    numbers = {"a": 2, "b": 3, "near": 5, "c": 7, "phi": 11, "matrix": 13, "k": 2}
    values = {symbol: numbers[name] for symbol, name in MODEL.names.items()}
    near, c, phi, matrix = MODEL.fields.values()
    formulas = [near.of, c.diffusion, c.source, phi.source, matrix.diffusion, *MODEL.drift[1], *MODEL.diffusion]
    assert [evaluate(f, values, sigma=5, x=3, t=4) for f in formulas] == [14, 2, -2, -1, 0, 5, 4, 10, 0]
    assert (c.instant, phi.instant, list(MODEL.kernels)) == (False, True, ["fields.near.kernel"])


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        (1, ((1,), (1,))),
        ([1, 2], ((1, 2), (1, 2))),
        (np.array([1, 2]), ((1, 2), (1, 2))),
        ({"b": sympy.Matrix([1, 2])}, ((0, 0), (1, 2))),
        ({"a": 1, "b": [-1]}, ((1,), (-1,))),
        ([[1, 0], 0], ((1, 0), (0, 0))),
        (["0", 0], None),
    ],
)
def test_a_flat_list_is_one_vector_for_all(drift, expected):
    assert Model(TWO, drift=drift).drift == expected


def test_the_record_rebuilds_the_model_and_holds_only_the_terms_in_use():
    again = Model(**json.loads(json.dumps(MODEL.with_parameters(k=3).describe())))
    assert (again.fields, again.drift, again.diffusion) == (MODEL.fields, MODEL.drift, MODEL.diffusion)
    assert Model(drift=0, diffusion="0", fields={}).describe() == Model().describe()
    assert not {"drift", "diffusion", "fields"} & set(Model().describe())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diffusion": -1}, "diffusion is -1"),
        ({"diffusion": {"b": "1 - k"}}, r"diffusion\.b is -1"),
        ({"diffusion": "-a"}, "negative or undefined at every density"),
        ({"fields": {"c": {"diffusion": "-k"}}}, r"fields\.c\.diffusion is -2"),
        ({"drift": [1, 2, 3, 4]}, "4 components"),
        ({"drift": {"a": [1, 2], "b": 1}}, "vectors of 1 and of 2"),
        ({"drift": {"a": [1, "2x"]}}, r"drift\.a\[1\]"),
        ({"fields": {"c": {"kernel": 1, "of": "c"}}}, "circular"),
        ({"fields": {"c": {"kernel": 1, "of": "d"}, "d": {"kernel": 1, "of": "a * c"}}}, "circular.* through d"),
        ({"fields": {"c": {"kernel": 1, "of": "d"}, "d": {"kernel": 1, "of": "a"}}}, "Put d first"),
        ({"fields": {"c": {"kernel": "a", "of": "a"}}}, "cannot depend on a"),
        ({"fields": {"c": {"kernel": 1}}}, "do not make a field"),
        ({"fields": {"c": {"kernel": 1, "of": "a", "source": 1}}}, "do not make a field"),
        ({"fields": {"c": {"difusion": 1}}}, "Did you mean 'diffusion'"),
        ({"fields": {"c": {"source": "a", "instant": True}}}, "nothing determines it"),
        ({"fields": {"c": {"diffusion": 1, "instant": "no"}}}, "true or false"),
        ({"fields": {"c": "a"}}, "does not define a field"),
        ({"fields": ["c"]}, "each field by name"),
        ({"fields": {"a": {"source": 1}}}, "it is a species"),
        ({"fields": {"k": {"source": 1}}}, "it is a parameter"),
        ({"fields": {"mask": {"source": 1}}}, "stored run"),
        ({"fields": FIELDS, "entropy": "c * a"}, "cannot depend on c"),
        ({"potential": "a * noise(1)"}, "its own term"),
    ],
)
def test_bad_terms_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Model(TWO, parameters={"k": 2}, **arguments)


def test_a_drift_must_suit_the_grid():
    with pytest.raises(InputError, match=r"2 component.* 1D"):
        Simulation(Model(TWO, drift=[1, -1]), Grid(x=(0, 1), cells=4), 1)


def test_only_species_and_evolving_signals_have_initial_data():
    assert MODEL.initial_data(2) == {"a": 2, "b": 2, "c": 0, "matrix": 0}
    assert MODEL.initial_data({"c": -1, "b": 2}) == {"a": 0, "b": 2, "c": -1, "matrix": 0}
    for name in ("near", "phi"):
        with pytest.raises(InputError, match="follows from the rest"):
            MODEL.initial_data({name: 1})


@pytest.mark.parametrize(
    ("given", "value", "outflux"),
    [
        ({"value": {"a": 1, "φ": 5}, "outflux": {"b": 2}}, {"a": 1, "phi": 5}, {"b": 2}),
        ({"value": 3}, {"a": 3, "b": 3}, {}),
        ({"density": {"b": 1}, "outflux": {"c": 2}}, {"a": 0, "b": 1}, {"c": 2}),
    ],
)
def test_a_wall_acts_on_what_it_names(given, value, outflux):
    condition = read_condition(given, MODEL, "walls.x_min")
    assert (condition.value, condition.outflux) == (value, outflux)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"value": {"a": 1}, "outflux": "b"}, "gives a both value and outflux"),
        ({"value": {"near": 1}}, "does not diffuse"),
        ({"outflux": {"matrix": 1}}, "does not diffuse"),
        ({"value": {"a": "b"}}, "cannot depend on b"),
        ({"value": {"phy": 1}}, "Did you mean 'phi'"),
        ({"values": 1}, "Did you mean 'value'"),
        ({}, "must hold"),
    ],
)
def test_a_bad_wall_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        read_condition(given, MODEL, "walls.x_min")


def test_a_case_file_has_the_terms_and_may_still_call_a_parameter_diffusion(tmp_path):
    path = tmp_path / "case.toml"
    rest = "[grid]\nx = [0, 1]\ncells = 4\n[run]\nuntil = 1\n[initial]\nrho = 1\n"
    path.write_text(f'[model]\ndrift = ["c"]\n[model.fields.c]\nsource = "rho - c"\n{rest}c = "-x"')
    assert read_case(path, ["diffusion=2", "fields.c.diffusion=1"]).initial == {"rho": 1, "c": "-x"}
    path.write_text(f'[model]\nentropy = "diffusion * rho^2"\n[model.parameters]\ndiffusion = 1\n{rest}')
    assert read_case(path, ["diffusion=2"]).simulation().energy() == 2
    with pytest.raises(InputError, match="Move it up"):
        read_case(path, ["entropy=0"])
