"""Text tables: however they are written, and whatever they stand for."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.data import grid_of, start

from parsat import InputError, Model
from parsat.sampling.values import sample_kernel

VALUES = np.array([[0.125, 0, 1234.5], [2, 0.5, 1e-7]])
CLEAN = "0.125,0,1234.5\n2,0.5,1e-07\n"


@pytest.fixture
def table(tmp_path):
    def write(text, encoding="utf-8", part=""):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return str(tmp_path / "table.csv") + part

    return write


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "0,125;0;1234,5\r\n2;0,5;1E-07\r\n",
        "0,125\t0\t1.234,5\r2\t0,5\t1,00E-07",
        "  0,125   0  1234,5\n  2  0,5  1e-7\n",
        '"0,125",0,"1234,5"\n2,"0,5","1e-7"\n',
        '0.125,0,"1,234.5"\n2,50%,1e-7\n',
        "0.125, 0, 1234.5,\n2, 0.5, 1e-7,\n",
        "sep=|\n0.125|0|1\xa0234.5\n2|0.5|1.0D−07\n",
        "Day 1 (µm),,\n,,\nVar1,Var2,Var3\n0.125,0,1234.5\n,,\n\n2,0.5,1e-7\nSaved on 24.12.2020,,\n",
        "% from MATLAB\n   1.2500000e-01   0.0000000e+00   1.2345000e+03\n# row 2\n   2.0e+00   5.0e-01   1.0e-07\n",
        ";;;\n;0,125;0;1234,5\n;2;0,5;1e-7\n",
        ",1,2,3\nA,0.125,0,1234.5\nB,2,0.5,1e-7\n",
        "Day 1\nwell one\t0.125\t0\t1234.5\nthe other well\t2\t0.5\t1e-7\n",
        '"well 1,2\r\nsecond line",0.125,0,1234.5\r\n"a ""wrapped""\n3,4,5,6\nnote",2,0.5,1e-7\r\n',
        ",0,1,2\n0,0.125,0,1234.5\n1,2,0.5,1e-7\n",
        '"","V1","V2","V3"\n"1",0.125,0,1234.5\n"2",2,0.5,1e-07\n',
        '"V1" "V2" "V3"\n"1" 0.125 0 1234.5\n"2" 2 0.5 1e-07\n',
        "y/x,0.5,1.5,2.5\n0.5,2,0.5,1e-7\n-0.5,0.125,0,1234.5\n",
        "X (mm),Y (mm),density\nmm,mm,1/mm2\n.5,.5,2\n1.5,.5,.5\n2.5,.5,1e-7\n.5,-.5,.125\n1.5,-.5,0\n2.5,-.5,1234.5\n",
    ],
)
def test_any_way_to_write_a_table_gives_the_same_numbers(text, table, capsys):
    assert (start(table(text), grid_of(3, 2)) == VALUES).all()
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_does(encoding, table):
    for title in ("", "Dichte in µm\n"):
        assert (start(table(title + CLEAN, encoding), grid_of(3, 2)) == VALUES).all()


@given(
    st.tuples(st.integers(2, 6), st.integers(3, 6)),
    st.sampled_from([(",", "."), *((gap, mark) for gap in (";", "\t", " ", "|", "; ") for mark in ".,")]),
    st.sampled_from(["", "Run 7\n", "Density, day 3\n\n"]),
    st.sampled_from(["%g", "%.2f", "%.18e"]),
    st.integers(0, 999),
)
def test_random_tables_come_back(tmp_path_factory, shape, dialect, title, form, seed):
    values = np.random.default_rng(seed).integers(0, 40, shape) / 4
    path = tmp_path_factory.mktemp("table") / "a.txt"
    path.write_text(
        title + "\n".join(dialect[0].join(form % v for v in row).replace(".", dialect[1]) for row in values)
    )
    assert (start(path, grid_of(*shape[::-1])) == values).all()


@pytest.mark.parametrize("text", ["0,25\n0,5\n1,5\n", "rho\n0,25\n0,5\n1,5\n", "0.25 0.5 1.5", "0,25;0,5;1,5"])
def test_one_column_or_row_is_a_line_of_cells(text, table):
    assert start(table(text), grid_of(3)).tolist() == [0.25, 0.5, 1.5]


def test_a_whole_number_shows_that_commas_are_decimal(table):
    assert start(table("0\n1,5\n2,5\n3\n"), grid_of(4)).tolist() == [0, 1.5, 2.5, 3]


@pytest.mark.parametrize("index", [True, False])
def test_what_pandas_writes_comes_back(index, tmp_path):
    values = np.random.default_rng(0).random((5, 9))
    pd.DataFrame(values).to_csv(tmp_path / "a.csv", index=index)
    assert (start(tmp_path / "a.csv", grid_of(9, 5)) == values).all()


def test_a_spreadsheets_letters_are_no_coordinates(table):
    assert (start(table(",".join("ABCDEFGHIJKLMNOPQRSTUVWXYZ") + ("\n" + "1," * 26) * 2), grid_of(26, 2)) == 1).all()


@pytest.mark.parametrize("header", ["", "x,rho\n", "Distance_(microns),Gray_Value\n", "# x rho\n", "where,how much\n"])
def test_a_profile_is_averaged_over_the_cells(header, table):
    # A triangle of height 2 that peaks at x = 1.
    name = table(header + "0,0\n1,2\n3,0\n")
    assert start(name, grid_of(3)) == pytest.approx([1, 1.5, 0.5])
    assert start(name, grid_of(2)) == pytest.approx([1.25, 0.75])


def test_a_profile_in_x_is_the_same_for_every_y(table):
    assert start(table("rho,x\n0,3\n0,0\n2,1\n"), grid_of(3, 2)) == pytest.approx(np.array([[1, 1.5, 0.5]] * 2))


def test_a_longer_profile_is_cut_with_a_notice(table, capsys):
    assert start(table("x,rho\n-3,0\n0,3\n3,6\n6,9\n9,12\n"), grid_of(3)) == pytest.approx([3.5, 4.5, 5.5])
    assert "only [0, 3] is used" in capsys.readouterr().err


def test_columns_go_to_the_species_of_their_names(table):
    text = "x,b,a\n0,1,2\n3,1,2\n"
    assert start(table(text), grid_of(1), ("a", "b")).tolist() == [[2], [1]]
    assert start(table(text, part=":b"), grid_of(1)).tolist() == [1]


@pytest.mark.parametrize("header", ["", "r;W\n"])
def test_a_table_of_r_is_a_kernel(header, table):
    name, grid, offsets = table(header + "0;-0,9\n0,3;-0,6\n0,9;0\n"), grid_of(12, 10), [np.arange(-6, 7)] * 2
    models = [
        Model(interaction="-cone(0.9)"),
        Model(interaction=name),
        Model(interaction="a * K / 2", data={"K": name}, parameters={"a": 2}),
    ]
    exact, *others = (sample_kernel(m.interaction[0][0], grid, offsets, m.values, what="W") for m in models)
    for other in others:
        assert other == pytest.approx(exact, abs=1e-15)


def test_a_kernel_is_0_beyond_its_table_and_says_so(table, capsys):
    model = Model(interaction=table("r,W\n0,1\n0.3,1\n"))
    values = sample_kernel(model.interaction[0][0], grid_of(30), [np.arange(-4, 5)], {}, what="W")
    assert values.tolist() == [0, *[1] * 7, 0]
    assert "drops from 1 to 0 beyond r = 0.3" in capsys.readouterr().err


def test_a_table_of_r_is_a_round_field(table):
    assert start(table("r,rho\n0,2\n2,0\n"), grid_of(9, 7)) == pytest.approx(start("cone(2)", grid_of(9, 7)))


@pytest.mark.parametrize(
    ("text", "cells", "message"),
    [
        ("", (3,), "no numbers"),
        ("a\0b", (3,), "not text"),
        ("1,2,3\n4,5\n7,8,9\n", (3, 3), "line 2 has 2 values, but line 1 has 3"),
        ("1,2,3\n4,5,6,7\n7,8,9\n", (3, 3), "line 2 has 4 values"),
        ("1,2,3\n4,#DIV/0!,6\n7,8,9\n", (3, 3), "line 2 has '#DIV/0!'"),
        ("about 1,2,3\n4,5,6\n7,8,9\n", (3, 3), "line 1 has 'about 1'"),
        ("1,2,3\nday two,,\n7,8,9\n", (3, 3), "line 2 has 'day two'"),
        ("a,1,2\nb,1,2\nTotal,2,4\n", (2, 2), "line 3, 'Total', sums up"),
        ("1,234\t2\t3\n4\t5\t6\n", (3, 2), "decimals or thousands"),
        ("0,5;1.5;2\n4;5;6\n", (3, 2), "line 1 has '1.5'"),
        ("1,,3\n4,5,6\n", (3, 2), r"nan at x = 1\.5, y = -0\.5.*fill the gaps.*table.csv"),
        (",2,3\n4,5,6\n", (1, 1), "fill the gaps"),
        ("NA\n1\n2\n", (3,), "fill the gaps"),
        ("x,rho\n0,\n3,\n", (3,), "fill the gaps"),
        ("x,rho\n0,1\n0.5,1\n1,1\n", (3,), r"runs from 0 to 1, which does not cover the grid's \[0, 3\]"),
        ("x,rho\n0,1\n1.8,1\n", (3,), "does not cover"),
        ("about 0\t1\n1\t1\n2\t1\n3\t1\n", (3,), "line 1 has 'about 0'"),
        ("0,1,2\n1,1,2\n3,1,2\n", (5,), "name them in a header"),
        ("x,rho\n0,1\n1,1\n1,2\n3,1\n", (3,), "x = 1 more than once"),
        ("x,a,b\n0,1,2\n3,1,2\n", (3,), "several parts: a, b. Pick one, as in 'table.csv:a'"),
        ("x,y,area\n1,0,5\n2,0.5,6\n", (3, 2), "add :positions"),
        ("x,y\n1,0\n200,0.5\n", (3, 2), r"x = 1 to 200, beyond the grid's \[0, 3\]"),
        ("x,y\n1,0\n2,0.5\n", (3, 2, 2), "the grid is 3D"),
        ("0.5,1\n0.2,2\n0.7,3\n", (3,), "not in order"),
        ("0.1,1\n0.2,1\n0.3,1\n0.4,1\n0.5,1\n", (4, 4), "Name the columns"),
    ],
)
def test_a_doubtful_table_is_refused(text, cells, message, table):
    with pytest.raises(InputError, match=message):
        start(table(text), grid_of(*cells))


@pytest.mark.parametrize(
    ("text", "message"), [("-1,0\n1,0\n", "at least 0"), (CLEAN, "two columns"), ("r,W\n0,inf\n1,0\n", "finite")]
)
def test_a_doubtful_kernel_is_refused(text, message, table):
    with pytest.raises(InputError, match=message):
        Model(interaction=table(text))
