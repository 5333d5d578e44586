"""A file is read only when every column, row and axis has a role. Otherwise the refusal offers what reads it."""

import re
from contextlib import suppress
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from support.data import start

from parsat import Grid, InputError, Model
from parsat.data.source import open_source

LINE, PLANE = Grid(x=(0, 6), cells=6), Grid(x=(0, 6), y=(0, 4), cells=(6, 4))
SPACE = Grid(x=(0, 6), y=(0, 4), z=(0, 3), cells=(6, 4, 3))
X, Y, Z = (axis.centres for axis in SPACE.axes)
FIELD = np.arange(24.0).reshape(4, 6)
FIVE = np.array([(0.5, 0.5), (1.5, 0.4), (1.6, 0.6), (4.5, 1.5), (5.5, 3.5)])
UP = np.histogram2d(*FIVE.T, bins=(6, 4), range=[(0, 6), (0, 4)])[0].T
DOWN = UP[::-1]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="a.csv"):
    with open(name, "w") as file:  # noqa: PTH123
        file.write(text)
    return name


def cells(header, row, end=""):
    """Return the five positions, each in a row of this form."""
    return "\n".join([header, *(row.format(i=i, n=i + 1, x=x, y=y) for i, (x, y) in enumerate(FIVE)), end])


def lattice(header, row):
    return "\n".join([header, *(row.format(x=X[i], y=Y[j], v=v, w=v + 1) for (j, i), v in np.ndenumerate(FIELD)), ""])


def offers(name, grid, **options):
    """Return the names with selectors that a refusal gives."""
    with pytest.raises(InputError) as refusal:
        start(name, grid, **options)
    return re.findall(r"'(a\.\w+:[^']+)'", str(refusal.value).partition("': ")[2])


SUMMARY = "6,Mean,2.7,1.3\n7,SD,2.1,1.3\n8,Min,0.5,0.4\n9,Max,5.5,3.5\n"
TRACKMATE = (
    "LABEL,ID,POSITION_X,POSITION_Y,POSITION_Z,FRAME,RADIUS\nLabel,Spot ID,X,Y,Z,Frame,Radius\n,,(um),(um),(um),,(um)"
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (cells(" ,Area,XM,YM", "{n},0.2,{x},{y}"), DOWN),
        (cells(" ,X,Y,XM,YM,Slice", "{n},{x},{y},{x},{y},1"), DOWN),
        (cells("label,centroid-0,centroid-1", "{n},{y},{x}"), DOWN),
        (cells("Label,centroid.0,centroid.1", "{n},{y},{x}"), DOWN),
        (cells("id,position_x,position_y,frame", "{n},{x},{y},0"), DOWN),
        (cells("id,position_x,position_y", "{n},{x},{y}"), UP),
        (cells("index,axis-0,axis-1", "{i},{y},{x}"), DOWN),
        (cells("Area,Centroid_1,Centroid_2", "7,{x},{y}"), DOWN),
        (cells("ImageNumber,ObjectNumber,Location_Center_X,Location_Center_Y", "1,{n},{x},{y}"), DOWN),
        (cells(TRACKMATE, "ID{i},{i},{x},{y},0,0,2"), DOWN),
        (cells(" ,Label,X,Y", "{n},,{x},{y}", SUMMARY), UP),
        (cells(" ,X,Y", "{n},{x},{y}", re.sub(r"(?m)^\d,", "", SUMMARY)), UP),
        (cells("ypos,xpos", "{y},{x}"), UP),
        (cells('"x" "y"', '"{n}" {x} {y}'), UP),
        (cells("x y", "{n} {x} {y}"), UP),
        (cells("x (mm) y (mm)", "{x} {y}"), UP),
    ],
)
def test_lists_of_cells_are_known_by_their_columns(text, expected):
    name = written(text)
    assert (start(f"{name}:width=0", PLANE) == expected).all()
    assert start(name, PLANE) == pytest.approx(start(f"{name}:positions", PLANE))


def test_a_picture_and_the_positions_measured_in_it_agree(capsys):
    Image.fromarray(np.uint8(UP > 0) * 255).save("a.png")  # Row 0, where YM is least, is the top.
    frame = pd.DataFrame(FIVE, columns=["XM", "YM"])
    frame.to_csv("a.csv")
    assert ((start("a.csv:width=0", PLANE) > 0) == start("a.png", PLANE)).all()
    assert "y counts downwards" in capsys.readouterr().err
    assert (start(frame, PLANE) == start("a.csv", PLANE)).all()
    assert (start("a.csv:width=0,flip=no", PLANE) == UP).all()
    start(written(cells("x,y", "{x},{y}")), PLANE)
    assert re.search("y counts upwards.*picture.*flip", capsys.readouterr().err)


def test_flip_mirrors_within_the_box():
    box = Grid(x=(0, 6), y=(-1, 4), cells=(6, 5))
    name = written(cells("x,y", "{x},{y}"))
    assert (start(f"{name}:flip,width=0", box) == start(f"{name}:width=0", box)[::-1]).all()
    np.save("a.npy", FIELD)
    for name in ("a.npy", written(lattice("x,y,rho", "{x},{y},{v}"))):
        assert (start(f"{name}:flip", PLANE) == FIELD[::-1]).all()


def test_selectors_work_in_any_order():
    name = written(cells("u,v,Slice,kind,size", "{x},{y},3,a.tif,{i}", "1,1,4,a.tif,1\n1,1,3,b.tif,1"))
    for order in list(permutations(["x=u", "y=v", "Slice=3", "kind=a.tif", "flip", "width=0", "positions"]))[::97]:
        assert (start(f"{name}:{','.join(order)}", PLANE) == DOWN).all()


LIST, VALUES = cells("x,y,Slice", "{x},{y},1"), lattice("x,y,rho", "{x},{y},{v}")


@pytest.mark.parametrize(
    ("text", "part", "message"),
    [
        (LIST, "postions", "Did you mean 'positions'"),
        (LIST, "widht=1", "Did you mean 'width'"),
        (LIST, "width=1,width=2", "twice"),
        (LIST, "width=-1", "at least 0"),
        (LIST, "Slice=2", "no Slice = '2'. Choose from 1"),
        (LIST, "t=0", "no effect"),
        (LIST, "x=XM", "no column 'XM'"),
        (LIST, "x=y,y=y", "two roles"),
        (LIST, "flip=no", "already counts upwards"),
        (LIST, "header", "no effect"),
        (LIST, "positions,matrix", "no effect"),
        (VALUES, "r=x", "r and y"),
        (VALUES, "rho,width=0", "no effect"),
        (cells("XM,YM", "{x},{y}"), "flip", "already counts downwards"),
        ("x,rho\n0,1\n6,1\n", "flip", "no effect"),
        ("r,rho\n0,1\n6,0\n", "flip", "no effect"),
        ("1,5\n2,2\n", "green", "no part 'green'"),
        ("1,5\n2,2\n", "channel=1", "no effect"),
    ],
)
def test_a_selector_that_is_unknown_or_idle_is_refused(text, part, message):
    with pytest.raises(InputError, match=message):
        start(f"{written(text)}:{part}", PLANE)


SERIES = lattice("time,x,y,rho", "0,{x},{y},{v}") + lattice("", "0.30000000000000004,{x},{y},{w}")
PROFILE = "0,0\n0.25,0.25\n0.5,0.5\n1,1\n3,3\n6,6\n"


@pytest.mark.parametrize(
    ("text", "grid", "offer", "expected"),
    [
        (SERIES, PLANE, "t=0", FIELD),
        (lattice("x,y,rho,well", "{x},{y},{v},A 1") + lattice("", "{x},{y},{w},B 1"), PLANE, "well=A 1", FIELD),
        (lattice("T,x,y,rho", "0,{x},{y},{v}") + lattice("", "1,{x},{y},{w}"), PLANE, "T=0", FIELD),
        (lattice("u,v,rho", "{x},{y},{v}"), PLANE, "x=u,y=v", FIELD),
        (lattice("", "{x},{y},{v}"), PLANE, "x=A,y=B", FIELD),
        (lattice("x,y,z", "{x},{y},{v}"), PLANE, "z", FIELD),
        (lattice("% x  y  c (M) @ t=0  c (M) @ t=1", "{x} {y} {v} {w}"), PLANE, '"c (M) @ t=0"', FIELD),
        (cells("ID,POSITION_X,POSITION_Y,FRAME", "{i},{x},{y},0", "5,1,1,1"), PLANE, "FRAME=0", DOWN),
        (cells("x,y,day", "{x},{y},Monday", "1,1,Friday"), PLANE, "day=Monday", UP),
        (cells("x,y,T,size", "{x},{y},1,2", "1,1,2,2"), PLANE, "positions,T=1", UP),
        (cells("XM,YM,well", "{x},{y},{i}"), PLANE, "positions", DOWN),
        (cells("size,cx,cy", "1,{x},{y}"), PLANE, "x=cx,y=cy,positions", UP),
        (cells("index,axis-0,axis-1,axis-2", "{i},0,{y},{x}", "5,1,1,1"), PLANE, "z=0", DOWN),
        ("depth,rho\n" + PROFILE, LINE, "x=depth", X),
        ('"","x"\n' + "".join(f'"{i + 1}",{x}\n' for i, x in enumerate(X)), LINE, "x", X),
        ('"x"\n' + "".join(f"{x}\n" for x in X), LINE, "positions", 1),
        (pd.DataFrame(FIELD.astype(int)).to_csv(index=False), PLANE, "header", FIELD),
        (pd.DataFrame(FIELD**2, columns=X).to_csv(index=False), PLANE, "header", FIELD**2),
        (pd.DataFrame(FIELD**2).to_csv(header=False), PLANE, "index", FIELD**2),
        (pd.Series(X).to_csv(index=False), LINE, "header", X),
        (pd.DataFrame(FIVE).to_csv(index=False), PLANE, "header,x=A,y=B", UP),
    ],
)
def test_a_refusal_offers_the_selectors_that_read_it(text, grid, offer, expected):
    offered = offers(written(text), grid)
    assert f"a.csv:{offer}" in offered
    for name in offered:
        start(name, grid)
    counted = expected is UP or expected is DOWN or offer == "positions"
    assert start(f"a.csv:{offer}" + ",width=0" * counted, grid) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "part", "grid", "expected"),
    [
        (SERIES, ":t=0.3", PLANE, FIELD + 1),
        (lattice("% Nodes:  24\n% x    y    c (mol/m^3) @ t=0", "{x}    {y}    {v}"), "", PLANE, FIELD),
        (lattice("% x,y,c @ t=0,c @ t=5", "{x},{y},{v},{w}"), ":t=5", PLANE, FIELD + 1),
        (lattice("POSITION_X,POSITION_Y,density", "{x},{y},{v}"), "", PLANE, FIELD),
        ("depth,rho\n-,-\n" + PROFILE, ":x=depth", LINE, X),
        (lattice("x,y,T", "{x},{y},{v}"), "", PLANE, FIELD),
        (lattice("x,y,", "{x},{y},{v}"), "", PLANE, FIELD),
        (pd.DataFrame(FIELD).to_csv(index=False), "", PLANE, FIELD),
        (pd.DataFrame(FIELD.astype(int)).to_csv(index=False, header=False), "", PLANE, FIELD),
        ("x,image\n" + PROFILE, "", LINE, X),
        ("# density of cells on day three\n" + pd.DataFrame(FIELD).to_csv(index=False, header=False), "", PLANE, FIELD),
        ("X,Y\n" + PROFILE, "", LINE, X),
        ("place,rho\n" + "".join(f"{x},{2 * x}\n" for x in X), "", LINE, 2 * X),
        ("day 1,day 3\n" + "".join(f"{x},{2 * x}\n" for x in X), ":day 3", LINE, 2 * X),
        (cells("x,y,frame", "{x},{y},{i}"), ":frame=all,width=0", PLANE, UP),
    ],
)
def test_what_is_understood_is_read(text, part, grid, expected):
    assert start(written(text) + part, grid) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (cells("name,x,y", "c{i},{x},{y}", "median,1,1"), "'median' sums up"),
        ("# t = 0\n1,5\n2,2\n# t = 1\n1,5\n2,2\n", "another table starts at '# t = 1'"),
        (lattice("x,y,rho", "{x},{y},{v} mM"), "'rho' holds text"),
        (lattice("x,y,dose", "{x},{y},{v} mM"), "remove their units"),
        (cells("row,col", "{y},{x}"), "role of row, col is unknown"),
        ("\n".join(VALUES.splitlines()[:-1]), "full lattice"),
    ],
)
def test_what_is_not_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        start(written(text), PLANE)


PIECES = ["flip", "flip=no", "positions", "matrix", "header", "index", "width=0", "frame=1", "t=0", "x=A", "y=B", "x=y"]
PIECES += ["r=x", "y=all", "Slice=1", "z=1", "x", "1", "axes=xy", "axes=tx", "=", "rho"]


@settings(max_examples=300)
@given(
    st.sampled_from(
        [LIST, VALUES, SERIES, PROFILE, "1,2\n", "0\n1\n", "a,b\n1,2\n", "r,W\n0,1\n1,0\n", "a.mat", "a.tif"]
    ),
    st.lists(st.sampled_from(PIECES), max_size=3, unique=True),
    st.sampled_from([LINE, PLANE, SPACE]),
)
def test_any_selectors_are_applied_or_refused(text, pieces, grid):
    scipy.io.savemat("a.mat", {"rho": FIELD, "x": X, "t": 0})
    tifffile.imwrite("a.tif", np.array([FIELD, FIELD]))
    name = text if text.startswith("a.") else written(text)
    with suppress(InputError):
        assert start(name + f":{','.join(pieces)}" * bool(pieces), grid).shape == grid.shape


def test_a_column_that_is_named_as_the_time_is_offered_under_its_own_name():
    name = written(lattice("when,x,y,rho", "0,{x},{y},{v}") + lattice("", "1,{x},{y},{w}"))
    assert offers(f"{name}:t=when", PLANE) == ["a.csv:t=when,when=0"]
    assert start("a.csv:t=when,when=0", PLANE) == pytest.approx(FIELD)


def test_times_are_not_pooled_in_python_either():
    table = pd.read_csv(written(SERIES))
    for value in (table, table.set_index("time"), xr.DataArray(FIELD, dims=("frame", "cell"))):
        with pytest.raises(InputError, match=r"time|frame"):
            start(value, PLANE)
    assert (start(table[table.time == 0], PLANE) == FIELD).all()


def test_a_table_gives_its_columns_by_name():
    name = written("Day;depth;rho;dish;dose\n0;1;0,5;a;1\n0;1;;a;1\n2;3;1,5;b;1\n2;3;9;b;2\n")
    columns = open_source(f"{name}:dose=1,t=Day,r=depth", "data").columns()
    np.testing.assert_equal(columns.coordinates, {"t": [0, 0, 2], "r": [1, 1, 3]})
    np.testing.assert_equal(columns.others, {"rho": [0.5, np.nan, 1.5], "dish": ["a", "a", "b"]})
    frame = open_source(pd.DataFrame({"time": [0, 1], "x": [2, 3], "dish": ["a", "b"]}), "data").columns()
    assert (list(frame.coordinates), list(frame.others)) == (["t", "x"], ["dish"])


def test_matlabs_axes_are_told_by_their_coordinates_or_asked_for():
    u = X + 10 * Y[:, None] + 100 * Z[:, None, None]
    for order in ((0, 1, 2), (1, 2, 0), (2, 1, 0)):
        scipy.io.savemat("a.mat", {"x": X, "y": Y, "z": Z, "u": u.transpose(order)})
        assert (start("a.mat", SPACE) == u).all()
    assert (start("a.mat:z=1.5", PLANE) == u[1]).all()
    scipy.io.savemat("a.mat", {"u": u.transpose(1, 2, 0)})
    assert offers("a.mat", SPACE) == ["a.mat:axes=yxz"]

    cube = Grid(x=(0, 3), y=(0, 3), z=(0, 3), cells=3)
    scipy.io.savemat("a.mat", {"x": Z, "y": Z, "z": Z, "u": u[:, :3, :3].transpose(1, 2, 0)})
    assert "a.mat:axes=yxz" in offers("a.mat", cube)
    assert (start("a.mat:axes=yxz", cube) == u[:, :3, :3]).all()


def test_a_frame_of_an_array_starts_a_run():
    frames = FIELD + np.arange(3)[:, None, None]
    for u in (frames, frames.transpose(1, 2, 0)):
        for beside in ({}, {"x": X, "y": Y}, {"t": [0, 5, 7]}):
            scipy.io.savemat("a.mat", {"u": u, **beside})
            assert len(offers("a.mat", PLANE)) == 1
            assert (start("a.mat:frame=2", PLANE) == FIELD + 1).all()
        assert (start("a.mat:t=7", PLANE) == FIELD + 2).all()
    scipy.io.savemat("a.mat", {"u": frames.transpose(1, 2, 0)})
    coarse = Grid(x=(0, 6), y=(0, 4), cells=(3, 2))
    assert "a.mat:frame=2,axes=yxt" in offers("a.mat:frame=2", coarse)
    assert (start("a.mat:frame=2,axes=yxt", coarse) == start(FIELD + 1, coarse)).all()
    with pytest.raises(InputError, match="lists no times"):
        start("a.mat:t=2", PLANE)


def test_octaves_text_is_named():
    with pytest.raises(InputError, match="save -v7"):
        start(written("# Created by Octave\n# name: u\n 1 2\n", "a.mat"), LINE)


def test_a_record_follows_the_selectors():
    written(SERIES)
    parts = ["t=0", "t=0.3", "t=0,flip"]
    assert len({Model(potential=f"a.csv:{part}").describe()["potential"] for part in parts}) == len(parts)


def long_form(u, x, y, names=("x", "y", "rho")):
    return pd.DataFrame(dict(zip(names, (a.ravel() for a in (*np.meshgrid(x, y), u)), strict=True)))


def timed(u, x, y):
    return pd.concat([long_form(u + t, x, y).assign(t=t) for t in (1, 0)])


TABLES = {
    "matrix": lambda u, x, y: pd.DataFrame(u),
    "named": lambda u, x, y: pd.DataFrame(u).add_prefix("V"),
    "pivot": lambda u, x, y: pd.DataFrame(u, index=y, columns=x),
    "long": long_form,
    "shuffled": lambda u, x, y: long_form(u, x, y).sample(frac=1, random_state=0).iloc[:, ::-1],
    "foreign": lambda u, x, y: long_form(u, x, y, ("east", "north", "rho")),
    "timed": timed,
}
OTHERS = {
    "a.npy": lambda u, x, y: np.save("a.npy", u),
    "a.npz": lambda u, x, y: np.savez("a.npz", x=x, y=y[::-1], u=u[::-1]),
    "a.mat": lambda u, x, y: scipy.io.savemat("a.mat", {"x": x, "y": y, "u": np.dstack([u, u + 1])}),
    "a.tif": lambda u, x, y: tifffile.imwrite("a.tif", u[::-1].astype("f8"), byteorder=">", compression="lzw"),
}
FIELDS = {
    "random": lambda rng, shape: rng.integers(0, 40, shape) / 4,
    "whole": lambda rng, shape: rng.integers(0, 3, shape),
    "counting": lambda rng, shape: np.arange(np.prod(shape)).reshape(shape),
    "ramp": lambda rng, shape: np.indices(shape).sum(axis=0) + 0.5,
}


@settings(max_examples=500)
@given(
    st.tuples(st.integers(2, 9), st.integers(2, 9)),
    st.sampled_from(list(FIELDS)),
    st.sampled_from([*TABLES, *TABLES, *OTHERS]),
    st.fixed_dictionaries(
        {"index": st.booleans(), "header": st.booleans(), "encoding": st.sampled_from(["utf-8", "utf-16"])}
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", ".")]),
    st.integers(0, 99),
)
def test_a_field_in_any_form_comes_back_or_is_refused(shape, kind, form, options, dialect, seed):
    u = FIELDS[kind](np.random.default_rng(seed), shape)
    grid = Grid(x=(0, shape[1]), y=(0, shape[0]), cells=shape[::-1])
    arguments = (u, *(axis.centres for axis in grid.axes))
    if form in OTHERS:
        OTHERS[name := form](*arguments)
    else:
        options = options | {"header": options["header"] or form not in ("matrix", "named", "pivot")}
        TABLES[form](*arguments).to_csv(name := "a.csv", sep=dialect[0], decimal=dialect[1], **options)

    def is_right(offer):
        with suppress(InputError):
            return np.array_equal(start(offer, grid), u)

    try:
        found = start(name, grid)
    except InputError:
        assert any(map(is_right, offers(name, grid)))
    else:
        assert (found == u).all()
