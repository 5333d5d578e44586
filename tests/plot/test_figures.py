"""Pictures put the right colour in the right place, and read no more than they show."""

import math

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image
from support.labels import collisions
from support.runs import write_run

from parsat import InputError, ParsatError
from parsat.plot import panels, plot
from parsat.plot.figures import StateFigure, diagnostic_charts, snapshots, space_time
from parsat.plot.style import render, styled
from parsat.storage.reader import Field

BOX = {"x": (-2, 2), "y": (0, 2)}
Y, X = np.meshgrid(np.linspace(0.025, 1.975, 40), np.linspace(-1.98, 1.98, 100), indexing="ij")
BLUE, ORANGE, WHITE = to_rgb("#0072B2"), to_rgb("#E69F00"), (1, 1, 1)


def colours_at(figure, ax, *points):
    image = render(figure)
    pixels = ax.transData.transform(points)
    return np.array([image.getpixel((int(across), int(image.height - up))) for across, up in pixels]) / 255


def last_state(run):
    state = StateFigure(run, None)
    state.show(len(run) - 1)
    return state


@pytest.fixture
def line(tmp_path):
    return write_run(tmp_path / "line", [0, 1, 2], {"rho": np.arange(12).reshape(3, 4)}, {"x": (0, 1)})


def test_the_composite_shows_species_vacuum_and_obstacles_where_they_are(tmp_path):
    fields = {"rho": [(X > 1) & (Y > 1)], "eta": [(X < -1) & (Y < 1)]}
    run = write_run(tmp_path, [0], fields, BOX, bound=1, mask=(X < 1) | (Y > 0.8))
    state = last_state(run)
    assert [ax.get_title() for ax in state.figure.axes] == ["ρ", "η", "all species"]
    rho, eta, obstacle, vacuum = colours_at(
        state.figure, state.figure.axes[2], (1.5, 1.5), (-1.5, 0.5), (1.5, 0.4), (-1.5, 1.5)
    )
    np.testing.assert_allclose([rho, eta, obstacle], [BLUE, ORANGE, WHITE], atol=0.01)
    assert np.ptp(vacuum) == 0
    assert 0.9 < vacuum[0] < 0.97


def test_the_outline_is_the_edge_of_the_saturated_region(tmp_path):
    total = 3 * np.minimum(1, 0.99 + 0.01 * (0.8 - np.hypot(X - 0.5, Y - 1)))
    state = last_state(
        write_run(tmp_path, [0, 1], {"a": [0 * X, total / 3], "b": [0 * X, 2 * total / 3]}, BOX, bound=3)
    )
    composite = state.views[0][-1]
    x, y = np.concatenate([path.vertices for line in composite.outline for path in line.get_paths()]).T
    np.testing.assert_allclose(np.hypot(x - 0.5, y - 1), 0.8, atol=1e-3)
    assert np.ptp(x) > 1.59
    state.show(0)
    assert not composite.ax.collections


def test_a_zoom_holds_the_mass_of_every_frame_and_stays_in_the_box(tmp_path):
    patches = [0 * X, (X > 1.6) & (Y > 1.8), (X > 1) & (X < 1.2) & (Y > 1.5) & (Y < 1.6), 1 + 0 * X]
    state = last_state(write_run(tmp_path, range(4), {"u": patches}, BOX))
    ax, box = state.figure.axes[0], [(-2, 2), (0, 2)]
    for frames, window in [([0, 1, 2], [(0.8, 2), (1.4, 2)]), ([0], box), ([1, 3], box)]:
        state.zoom(frames)
        np.testing.assert_allclose([ax.get_xlim(), ax.get_ylim()], window)


@pytest.mark.parametrize(("last", "ends"), [(3, [3, 3]), (50, [1, 50])])
def test_snapshots_share_a_scale_unless_it_would_hide_one(tmp_path, last, ends):
    figure = snapshots(write_run(tmp_path, [0, 1], {"u": [1 + 0 * X, last + 0 * X]}, BOX), {}, zoom=False)
    assert [ax.images[0].get_clim()[1] for ax in figure.axes] == ends


def test_profiles_hold_each_species_and_their_total(tmp_path):
    run = write_run(tmp_path, [0], {"a": [[1, 2, 3, 4]], "b": [[4, 0, 0, 1]]}, {"x": (0, 2)}, mask=[1, 1, 0, 1])
    lines = last_state(run).figure.axes[0].lines
    np.testing.assert_array_equal(lines[0].get_xdata(), [0.25, 0.75, 1.25, 1.75])
    expected = [[1, 2, np.nan, 4], [4, 0, np.nan, 1], [5, 2, np.nan, 5]]
    np.testing.assert_array_equal([line.get_ydata() for line in lines], expected)


def test_space_time_places_uneven_frames_at_their_times(tmp_path):
    figure = space_time(write_run(tmp_path, [0, 1, 10], {"rho": np.eye(3)}, {"x": (0, 3)}), zoom=False)
    filled = [(0.5, 0.25), (1.5, 3), (2.5, 8)]
    brightness = colours_at(figure, figure.axes[0], *filled, (0.5, 3), (1.5, 8), (2.5, 3)).mean(axis=1)
    assert (brightness[:3] < 0.3).all()
    assert (brightness[3:] > 0.9).all()


def test_diagnostics_show_energy_mass_and_bounds(tmp_path):
    run = write_run(tmp_path, [1, 3], {"u": [[1, 3], [2, 4]]}, {"x": (0, 1)}, bound=5, energy=[7, 6])
    energy, mass, extremes, _ = diagnostic_charts(run)
    np.testing.assert_array_equal(energy.curves[""], [[1, 3], [7, 6]])
    np.testing.assert_array_equal(mass.curves["u"], [[1, 3], [2, 3]])
    np.testing.assert_array_equal([values for _, values in extremes.curves.values()], [[3, 4], [1, 2]])
    np.testing.assert_array_equal(extremes.references["bound"], [[1, 3], [5, 5]])


def test_a_large_run_is_drawn_from_a_few_thinned_frames(tmp_path, monkeypatch):
    run = write_run(tmp_path, range(30), {"rho": np.ones((30, 3, 4096)).cumsum(axis=0)}, BOX)
    reads, read = [], Field.__getitem__

    def counted(field, where):
        reads.append((read(field, where).max(), read(field, where).size))
        return read(field, where)

    monkeypatch.setattr(Field, "__getitem__", counted)
    assert [path.name for path in plot(run)] == ["state.png", "evolution.png", "diagnostics.png"]
    assert len({frame for frame, _ in reads}) == 6
    assert max(size for _, size in reads) <= 3 * 1024


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("shape", [(1,), (1, 5), (2, 1, 3)])
def test_an_empty_run_on_a_tiny_grid_with_one_frame_can_be_drawn(tmp_path, shape):
    bounds = dict(zip("xyz"[: len(shape)], [(0, 1), (0, 100), (0, 1)], strict=False))
    run = write_run(tmp_path, [0], {"_u": np.zeros((1, *shape))}, bounds, bound=1, energy=[math.nan])
    paths = plot(run, format="svg")
    assert [path.name for path in paths] == ["state.svg", "diagnostics.svg"]
    assert all("<!-- _u -->" in path.read_text() for path in paths)


def test_panels_show_the_chosen_frames_with_titles_as_written(tmp_path, line):
    plane = write_run(tmp_path / "plane", [0, 1], {"a": [0 * X + 3, 0 * X], "b": [0 * X + 4, 0 * X + 5]}, BOX)
    frames = {"$x^$": line, "early": (plane.folder, 0.2), "late": plane}
    text = panels(tmp_path / "new folder" / "é.svg", frames).read_text()
    assert text.index("x^") < text.index("max σ = 7") < text.index("max σ = 5")


def test_a_pdf_embeds_fonts_that_journals_take_and_leaves_the_users_style_alone(tmp_path, line):
    with mpl.rc_context({"text.usetex": True, "font.size": 30}):
        content = panels(tmp_path / "a.pdf", {"a": line}).read_bytes()
        assert mpl.rcParams["font.size"] == 30
    assert b"/FontFile2" in content
    assert b"/Type3" not in content


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"time": 3}, "from 0 to 2"),
        ({"time": math.nan}, "from 0 to 2"),
        ({"format": "jpg"}, "png, pdf, svg"),
        ({"through": (0, 0, 0)}, "this run is 1D"),
    ],
)
def test_bad_choices_are_refused(line, choices, message):
    with pytest.raises(InputError, match=message):
        plot(line, **choices)


def test_a_failed_write_keeps_the_earlier_picture(tmp_path, line, monkeypatch):
    def full(_image, path, **_):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "a.png").write_bytes(b"earlier")
    monkeypatch.setattr(Image.Image, "save", full)
    with pytest.raises(ParsatError, match="No space left"):
        panels(tmp_path / "a.png", {"a": line})
    assert [path.read_bytes() for path in tmp_path.iterdir() if path.is_file()] == [b"earlier"]


@pytest.mark.parametrize(("peak", "outlined"), [(0.5, False), (1, True)])
def test_the_legend_names_the_outline_only_where_there_is_one(tmp_path, peak, outlined):
    plane = write_run(tmp_path / "plane", [0, 1], {"u": [peak * (X > 0)] * 2}, BOX, bound=1)
    line = write_run(tmp_path / "line", [0, 1], {"u": [[0, peak]] * 2}, {"x": (0, 1)}, bound=1)
    assert ("saturated" in plot(plane, tmp_path / "a.svg")[0].read_text()) == outlined
    for figure in (snapshots(plane, {}, zoom=False), space_time(line, zoom=False)):
        assert bool(figure.legends) == outlined


@pytest.mark.parametrize(
    "bounds", [{"x": (-0.125, 0.125), "y": (0, 1.9)}, {"x": (0, 1e-5), "y": (0, 1e-5)}, {"x": (0, 1)}], ids=str
)
def test_no_labels_collide(tmp_path, bounds):
    fields = dict.fromkeys(["susceptible_adults", "infected_juveniles"], np.full((1, *[4] * len(bounds)), 1.23e-5))
    with styled():
        state = last_state(write_run(tmp_path, [0], fields, bounds, bound=1))
        state.add_key([])
        assert collisions(state.figure) == []
