"""Case files as people write them: the same case in any dress, and one clear refusal for anything else."""

import codecs
import re
from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.runs import write_run

from parsat import InputError
from parsat.case import read_case
from parsat.case.keys import KEYS
from parsat.case.text import MAX_BYTES

PLAIN = """\
# Zellen in einer Größe – café
[model]
species = ["rho", "eta"]
entropy = "mu * sigma**2 + rho * (log(rho) - 1)"
potential = { eta = "x**2" }
saturation = "1 - sigma"

[model.parameters]
mu = 0.1

[grid]
x = [-1, 1]
cells = 16

[initial]
rho = "0.5 * (x < 0)"
eta = 0.25

[run]
until = 0.125
dt = 0.015625
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("cases") / "mes données" / "café 1.toml"
    path.parent.mkdir()

    def read(content=PLAIN, *overrides):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_case(path, overrides)

    read.folder = path.parent
    return read


def edited(old, new):
    assert old in PLAIN
    return PLAIN.replace(old, new)


def meaning(case):
    model = case.model
    terms = [model.species, model.entropy, model.potential, model.saturation, model.parameters]
    return [*terms, model.per_species(case.initial, "initial"), case.grid.describe(), case.run_settings]


DRESSES = {
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "utf-16-be with a mark": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
    "micro sign in a code page": edited("mu", "µ").encode("cp1252"),
    "dash in a code page": edited("-", "–").encode("cp1252"),
    "Japanese comment": edited("Zellen in einer Größe – café", "細胞の表").encode("cp932"),
    "CRLF": edited("\n", "\r\n") + "\x1a",
    "CR": edited("\n", "\r"),
    "caret": edited("**", "^"),
    "superscript": edited("**2", "²"),
    "ln": edited("log", "ln"),
    "minus": edited("-", "−"),
    "Greek": edited("rho", "ρ").replace("sigma", "σ").replace("eta", "η").replace("mu", "μ"),
    "Greek in places": edited("rho =", "ρ =").replace("mu *", "μ *"),
    "fraction": edited("0.015625", '"1/64"'),
    "quoted numbers": edited("16", '"2^4"').replace("0.1\n", '"1/10"\n').replace("[-1, 1]", '["-1", "10 * mu"]'),
    "curly quotes": re.sub('"(.*?)"', r"“\1”", PLAIN),
    "no-break spaces": edited(" ", "\u00a0"),
}


@pytest.mark.parametrize("name", DRESSES)
def test_the_dress_does_not_change_the_case(read, name):
    assert meaning(read(DRESSES[name])) == meaning(read())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("entropy", "entrophy", "[model] has the unknown key 'entrophy'. Did you mean 'entropy'?"),
        ("[grid]", "[Grid]", "Did you mean 'grid'?"),
        ("[model.parameters]", "[parameters]", "Write [model.parameters]"),
        ("[model.parameters]", "", "goes under [model.parameters]"),
        ("[model]\n", "", "It belongs under [model]"),
        ("dt =", "order = 2\ndt =", "It belongs under [simulation]"),
        ("mu = 0.1", 'mu = 0.1\nsource = "1"', "Move it up under [model]"),
        ("mu = 0.1", "mu = 0,1", "line 9, 'mu = 0,1', is not valid TOML. Decimals take a point"),
        ("mu = 0.1", 'mu = "0,1"', "Decimals take a point"),
        ("mu = 0.1", "mu = .1", "a digit on each side"),
        ("mu = 0.1", "mu = 0.1\nmu = 0.2", "for the second time"),
        ("mu = 0.1", 'mu = 0.1\n"μ" = 0.2', "already a parameter"),
        ("mu = 0.1", "mu = nan", "parameters.mu"),
        ("[-1, 1]", "[-1,5, 1,5]", "Decimals take a point"),
        ("[-1, 1]", "(-1, 1)", "Lists are written"),
        ("0.015625", "1/64", 'dt = "1/64"'),
        ("0.015625", '"adaptive"', 'dt = "auto"'),
        ("dt =", "steady = True\ndt =", "Write steady = true"),
        ("dt =", 'overwrite = "no"\ndt =', "must be true or false"),
        ("dt =", "threshold = 1e-6\ndt =", "Add steady = true"),
        ("dt =", 'output = "C:\\Users\\me"\ndt =', "Write paths with /"),
        ("dt =", 'output = "runs\\new"\ndt =', "Write paths with /"),
        ("16", "16.5", "whole number"),
        ('"x**2"', '"2x"', "In potential.eta = '2x', 'x' is not expected after '2'. A product needs a *, as in 2*x"),
        ('"1 - sigma"', '"none"', "leave it out"),
        ('"1 - sigma"', '"1 - sigma', "line 6"),
        ('"eta"]', '"x"]', "'x' is taken: it is a coordinate"),
        ('"eta"]', '"time"]', "'time' is taken"),
        ("eta = 0.25", "etta = 0.25", "Did you mean 'eta'?"),
        ("eta = 0.25", 'eta = "absent.npy"', "initial.eta cannot be read"),
        ("eta = 0.25", 'from = "absent"', "initial.from"),
        ("eta = 0.25", "frame = 2", 'from = "..."'),
        ("cells = 16", "", "[grid] needs cells"),
        ("until = 0.125", "", "[run] needs until"),
        ("[model]", "```toml\n[model]", "backticks"),
        ("mu = 0.1", "mu = 0.1 % diffusion", "MATLAB's % is not needed. A comment starts with #"),
        ("[model]", "% My model, 0.1;\n[model]", "MATLAB's % is not needed"),
        ('"1 - sigma"', '"1 - sigma" // full at 1', "A comment starts with #, not //"),
        ("mu = 0.1", "mu = 10%", "as a fraction"),
        ("mu = 0.1", "mu = 0.1;", "MATLAB's semicolon"),
        ("[-1, 1]", "[-1, 1];  # box", "MATLAB's semicolon"),
        ("eta = 0.25", "eta = exp(-x.^2)", 'eta = "exp(-x^2)"'),
        ("eta = 0.25", 'eta = "exp(-x.^2)"', "MATLAB's dot"),
        ("mu = 0.1", "mu: 0.1", "Write key = value"),
        ("[model]", "import parsat\n[model]", "This is Python"),
        ('"1 - sigma"', '"1 - \\sigma"', "LaTeX"),
        ('"x**2"', '"\\frac{x}{2}"', "LaTeX"),
        ("eta = 0.25", 'eta = "data\\day1.csv"', "Write paths with /"),
        ("# Zellen", "{\\rtf1\\ansi Zellen", "rich text"),
        ("# Zellen", "<!DOCTYPE html>", "web page"),
        ("cells = 16", "cells = 16\nperiodic = True", 'periodic = "xy"'),
        ("cells = 16", "cells = 16\nperiodic = true", 'periodic = "x"'),
        ("cells = 16", "cells = 16\nperiodic = 'no'", "leave periodic out"),
        ("cells = 16", "dx = 0.1", "as in cells = 128"),
        ("cells = 16", "Nx = 16", "as in cells = 128"),
        ("until = 0.125", "t_end = 1", "The final time is until"),
    ],
)
def test_a_slip_gets_one_line_with_the_place_and_the_fix(read, old, new, message):
    with pytest.raises(InputError, match=f"^[^\n]*café 1.toml: [^\n]*{re.escape(message)}[^\n]*$"):
        read(edited(old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"#" * (MAX_BYTES + 1), "bytes at most"),
        (b"\x89HDF\r\n\x1a\n\0\0\0 binary", "not plain text"),
        ("a = " + "[" * 50_000, "nested"),
        ("a" + ".a" * 50_000 + " = 1", "nested"),
        ("a = " + "9" * 50_000, "digits"),
        ('a = """' + '\\"' * 50_000, "ends inside"),
    ],
    ids=["size", "binary", "brackets", "dots", "digits", "quotes"],
)
def test_a_file_past_the_limits_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_missing_file_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent.toml"):
        with pytest.raises(InputError, match="cannot be read"):
            read_case(path)


def test_overrides_reach_parameters_keys_and_species(read):
    changes = ["μ=1/4", "cells=[32]", "grid.periodic=x", "saturation=none", "eta=0.1 * cos(x)^2", "dt=auto"]
    case = read(PLAIN, *changes, "until=8 * mu", "output=0.10", "order=2", "potential.rho=x", "wall_time=01:30:00")
    model = case.model
    assert (model.parameters, model.saturation, str(model.potential)) == ({"mu": 0.25}, None, "(x, x**2)")
    assert (case.grid.shape, case.grid.axes[0].periodic) == ((32,), True)
    assert case.initial == {"rho": "0.5 * (x < 0)", "eta": "0.1 * cos(x)^2"}
    assert case.simulation_settings == {"order": 2}
    assert case.run_settings == {"until": 2, "dt": None, "output": "0.10", "wall_time": "01:30:00"}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("mu", "NAME=VALUE"),
        ("cels=8", "Did you mean 'cells'"),
        ("grid.cels=8", "Did you mean 'cells'"),
        ("parameters.nu=1", "no parameter of the file"),
        ("mu=0,5", "Decimals take a point"),
        ("mu=0.1,0.2", "`parsat sweep` with --vary 'mu=0.1,0.2'"),
        ("entropy=rho^2,max(rho, 1)", "parsat sweep"),
        ("dx=0.1", "as in cells = 128"),
        ("order=2", "Write simulation.order or model.parameters.order"),
        ("cells.x=8", "not a table"),
        ("x=[0, pi]", "not a TOML list"),
    ],
)
def test_a_wrong_override_is_refused(read, setting, message):
    with pytest.raises(InputError, match=message):
        read(edited("mu = 0.1", "mu = 0.1\norder = 1"), setting)


def test_stored_data_are_found_beside_the_case_file(read):
    frames = np.random.default_rng(0).random((2, 3, 8)) / 2
    write_run(read.folder / "premier essai", [0, 1, 2], {"rho": frames[0], "eta": frames[1]}, {"x": (-1, 1)})
    np.save(read.folder / "état.npy", frames[:, 0])

    def start(*changes):
        return read(PLAIN, "rho=none", *changes).simulation().gather()

    assert (start("eta=none", "from=premier essai") == frames[:, -1].repeat(2, axis=1)).all()
    assert start("from=premier essai", "frame=1").tolist() == [frames[0, 1].repeat(2).tolist(), [0.25] * 16]
    assert (start("eta=none", "from=état.npy", "cells=8") == frames[:, 0]).all()
    with pytest.raises(InputError, match="has 3 frames"):
        start("from=premier essai", "frame=3")


EXAMPLES = sorted(path.read_text() for path in files("parsat").joinpath("examples").glob("*.toml"))
SCRAPS = st.sampled_from([*"[]{}\"'=.,#\n\\-0 ρ−“", "[[", "1e400", "true", "inf", '"""', "[initial]", "1979-05-27"])
VALUES = st.recursive(
    st.sampled_from(
        ["0", "-1", "2.5", "nan", "1e300", "true", '""', '"x"', '"rho"', '"a.npy"', '"~x\\u0000.npy"', "07:32:00"]
    ),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.builds("{{ {} = {} }}".format, st.sampled_from(["rho", "eta", "from", "x_min", "eps"]), inner)
    ),
    max_leaves=4,
)


def refusal(read, *arguments):
    """Return the message, if any. Any other exception fails the test."""
    try:
        assert read(*arguments).grid
    except InputError as error:
        return str(error)
    return "accepted"


@settings(max_examples=3 * settings().max_examples)
@given(st.sampled_from(EXAMPLES), st.lists(st.tuples(st.integers(0, 900), st.integers(0, 9), SCRAPS), max_size=3))
def test_a_damaged_file_is_read_or_refused_in_one_line(read, text, edits):
    text = re.sub("#.*", "", text)
    for place, length, scrap in edits:
        text = text[: place % len(text)] + scrap + text[place % len(text) + length :]
    assert len(refusal(read, text).splitlines()) == 1


@settings(max_examples=3 * settings().max_examples)
@given(st.sampled_from(sorted({*KEYS, *sum(KEYS.values(), ()), "from", "frame", "rho", "mu"})), VALUES)
def test_any_value_of_any_key_is_read_or_refused_in_one_line(read, key, value):
    assert len(refusal(read, PLAIN, f"{key}={value}").splitlines()) == 1


@given(st.binary(max_size=40))
def test_any_bytes_are_refused_in_one_line(read, content):
    assert re.fullmatch("[^\n]*toml: [^\n]*", refusal(read, content))
