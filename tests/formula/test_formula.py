"""Formulas mean what a mathematician reads in them, and anything else is refused with the cure."""

import math
import re
from functools import partial

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import example, given
from hypothesis import strategies as st

from parsat import InputError, Model
from parsat.formula.builder import MAX_DEPTH, MAX_LENGTH, MAX_POWER
from parsat.formula.evaluation import evaluate
from parsat.formula.functions import FUNCTIONS
from parsat.formula.reading import parse_number


def value(formula, x=2.0):
    return evaluate(Model().of_position(formula, "f"), {}, x=x, y=3.0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + x^2", 5),
        ("-x^2", -4),
        ("x^-1", 0.5),
        ("x^y^2", 512),
        ("1/2*x", 1),
        ("12/x/y", 2),
        ("1 - x - y", -4),
        ("x - -y", 5),
        ("x**2 * .5 + 1. + 1E+1 + 007", 20),
        ("r", math.sqrt(13)),
        ("1 < x <= 2", 1),
        ("1 < x < 2", 0),
        ("(x > 1) + (y >= 3) - (x != 2) + (x == y)", 2),
        ("x + 1 > y - 1", 1),
        ("max(1, x, y) + min(x, y)", 5),
        ("where(x < 0, log(-x), 7)", 7),
        ("ln(x)", math.log(2)),
        ("1e−1 − x", -1.9),
        ("2·π×x ÷ 4", math.pi),
        ("x² + x⁻¹ + √(8*x) + ½", 9),
        ("(x ≤ 2) + (x ≥ 3) + (x ≠ 3)", 2),
        ("x\u00a0+\n\ty\u200b", 5),
        ("𝑥", 2),
    ],
)
def test_text_means_what_it_says(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("name", sorted(name for name, (count, _) in FUNCTIONS.items() if count == 1))
def test_functions_agree_with_the_standard_library(name):
    others = {"ln": math.log, "abs": abs, "sign": lambda a: 1, "noise": None}
    others |= {f"{kind}{n}": partial(getattr(mpmath, f"bessel{kind.lower()}"), n) for kind in "JIK" for n in (0, 1)}
    reference = others[name] if name in others else getattr(math, name.replace("arc", "a"))
    at = 1.3 if name in ("acosh", "arccosh") else 0.3
    if reference is None:
        assert Model().of_position("noise(1)", "f") != Model().of_position("noise(2)", "f")
    else:
        assert value(f"{name}(x)", at) == pytest.approx(reference(at), rel=1e-14)
        assert parse_number(f"{name}({at})", "f") == pytest.approx(reference(at), rel=1e-14)


@given(st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False))
def test_a_number_keeps_every_bit(number):
    assert parse_number(repr(number), "f") == parse_number(number, "f") == number


def test_a_comparison_does_not_hide_an_undefined_value():
    assert np.isnan(value("sqrt(-x) < 1"))
    assert np.isnan(value("where(log(-x), 1, 2)"))


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("2rho", "2*rho"),
        ("2 (rho + 1)", "needs a *"),
        ("rho(1 - rho)", "rho*(...)"),
        ("0,5 * rho", "Decimals take a point"),
        ("exp(0,5 * rho)", "Decimals take a point"),
        ("max(rho, 0,5)", "may be one number or two"),
        ("1 000 * rho", "without spaces or separators"),
        ("1_000 * rho", "without spaces or separators"),
        ("sigm^2", "Did you mean 'sigma'?"),
        ("Log(rho)", "Did you mean 'log'?"),
        ("np.log(rho)", "Leave out 'np.'"),
        ("log rho", "Write log(...)"),
        ("log(rho, 2)", "takes 1 argument"),
        ("pow(rho, 2)", "a^b"),
        ("e^rho", "exp(...)"),
        ("H = rho^2", "right-hand side"),
        ("|rho|", "abs(...)"),
        ("rho^{2}", "round brackets"),
        ("\\rho", "LaTeX"),
        ("rho if rho else 1", "where("),
        ("(rho", "missing ')'"),
        ("rho)", "matching brackets"),
        ("rho +", "ends too early"),
        ("exp(-rho.^2)", "MATLAB's dot"),
        ("0.5.*(1 - rho) ./ 2", "MATLAB's dot"),
        ("0.1 % diffusion, with D = 1", "MATLAB's comment"),
        ("rho % 2", "mod(a, b)"),
        ("0.1;", "MATLAB's semicolon"),
        (r"D \frac{\rho^2}{2}", "LaTeX"),
        ("\frac{\rho^2}{2}", "LaTeX"),
        ("$rho^2$", "LaTeX"),
        ("e^{-rho}", "LaTeX"),
        ("0.1 * laplace(rho)", "diffusion = D"),
        ("laplace(u)", "diffusion = D"),
        ("div(rho * grad(rho))", "drift"),
        ("∇²rho", "diffusion"),
        ("besselj(2, rho)", "0 or 1"),
        (" ", "empty"),
        ("x * rho", "cannot depend on x"),
        ("noise(1) * rho", "only in initial data"),
        ("gaussian(1)", "only in interactions"),
        ("rho / 0", "infinite or undefined"),
        ("log(0) + rho", "infinite or undefined"),
        ("(-8)^(1/3)", "infinite or undefined"),
        ("1e999", "infinite or undefined"),
    ],
)
def test_a_slip_is_refused_with_its_place_and_cure(text, cure):
    with pytest.raises(InputError, match=f"^In entropy = .*{re.escape(cure)}"):
        Model(entropy=text)


@pytest.mark.parametrize(
    "text",
    [
        "open({path!r}, 'w')",
        "__import__('pathlib').Path({path!r}).touch()",
        "exp({code!r})",
        "rho.__class__",
        "[rho][0]",
    ],
)
def test_a_formula_never_runs_code(text, tmp_path):
    path = str(tmp_path / "touched")
    text = text.format(path=path, code=f"open({path!r}, 'w')")
    for arguments in (
        {"entropy": text},
        {"entropy": sympy.Symbol(text)},
        {"species": [text]},
        {"parameters": {text: 1}},
    ):
        with pytest.raises(InputError):
            Model(**arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        "x+" * MAX_LENGTH + "x",
        "(" * (MAX_DEPTH + 1) + "x" + ")" * (MAX_DEPTH + 1),
        "(" * 4000 + "x" + ")" * 4000,
        "x^" * 2000 + "x",
        f"x^{MAX_POWER + 1}",
        "(x^1000)^1000",
        "9^9^9",
        "*".join(f"(x + {i})" for i in range(51)),
        "(0 < " * 25 + "x" + " < 1)" * 25,  # Each level holds the one below twice.
    ],
    ids=lambda text: text[:12],
)
def test_past_a_limit_is_refused(text):
    with pytest.raises(InputError, match="limit") as refusal:
        value(text)
    assert len(str(refusal.value)) < 300


def test_at_the_limits_is_accepted():
    assert value("x".ljust(MAX_LENGTH)) == 2
    assert value("(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH) == 2
    assert value(f"x^{MAX_POWER}") == 2.0**MAX_POWER
    assert value("*".join(f"(x + {i})" for i in range(50))) == pytest.approx(math.factorial(51))


def test_sympy_expressions_count_by_the_names_of_their_symbols():
    x, y = sympy.Symbol("x", positive=True), sympy.Symbol("y")
    expr = (
        sympy.Piecewise((x**2, sympy.And(x < 1, y > 0)), (sympy.E * sympy.sqrt(x), True))
        + sympy.Max(x, y / 2) * sympy.Abs(x - y)
        + sympy.Heaviside(x - 2) * sympy.pi
        + sympy.tanh(x) * sympy.Rational(1, 3)
    )
    for at in (0.5, 2.0, 4.0):
        assert value(expr, at) == pytest.approx(float(expr.subs({x: at, y: 3})), rel=1e-14)


@pytest.mark.parametrize(
    "formula",
    [sympy.I * sympy.Symbol("x"), sympy.oo, sympy.gamma(sympy.Symbol("x")), math.nan, 10**400, True, 1j, None, [1]],
    ids=lambda formula: str(formula)[:10],
)
def test_what_is_no_real_formula_is_refused(formula):
    with pytest.raises(InputError):
        Model().of_position(formula, "f")


PIECES = [*FUNCTIONS, *"xyr()()+-*/^,.<>= ²π−", "**", "0", "1", "2.5", "999", "1e308", "1e-320", "cone", "lambda"]


@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=15).map("".join)))
@example("x\ud800")
def test_any_text_gives_a_formula_or_one_line(text):
    outcome = None
    try:
        outcome = Model().of_position(text, "f")
    except InputError as error:
        message = str(error)
    assert isinstance(outcome, sympy.Expr) or (message.startswith("In f = ") and len(message.splitlines()) == 1)
