"""Pictures: upright, from 0 to 1, and one channel at a time."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from support.data import grid_of, start

from parsat import InputError, Model
from parsat.sampling.values import sample

GREY = np.arange(24, dtype=np.uint8).reshape(4, 6) * 11
SEEN = GREY[::-1] / 255  # The top row of a picture is the highest y.
WIDE = GREY.astype(np.uint16) * 257
RGB = np.dstack([GREY, 255 - GREY, 0 * GREY])
GRID = grid_of(6, 4)

WRITERS = {
    "grey.png": lambda path: Image.fromarray(GREY).save(path),
    "grey.BMP": lambda path: Image.fromarray(GREY).save(path),
    "wide.png": lambda path: Image.fromarray(WIDE).save(path),
    "rgba.png": lambda path: Image.fromarray(GREY).convert("RGBA").save(path),
    "palette.png": lambda path: Image.fromarray(GREY).convert("P").save(path),
    "palette.tif": lambda path: Image.fromarray(GREY).convert("P").save(path),
    "rgb.tif": lambda path: Image.fromarray(GREY).convert("RGB").save(path),
    "lzw.tif": lambda path: Image.fromarray(WIDE).save(path, compression="tiff_lzw"),
    "lzw-rgb.tif": lambda path: Image.fromarray(GREY).convert("RGB").save(path, compression="tiff_lzw"),
    "big-endian.tiff": lambda path: tifffile.imwrite(path, WIDE, byteorder=">", compression="zlib"),
    "measured.tif": lambda path: tifffile.imwrite(path, GREY / 255),
    "negative.tif": lambda path: tifffile.imwrite(path, ~GREY, photometric="miniswhite"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_picture_is_upright_and_runs_from_0_to_1(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert start(str(tmp_path / name), GRID) == pytest.approx(SEEN, abs=1e-15)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_picture_is_turned_as_its_camera_asks(orientation, tmp_path):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(GREY).save(tmp_path / "a.png", exif=exif)
    Image.fromarray(GREY).save(tmp_path / "a.jpg", exif=exif, quality=100)
    tifffile.imwrite(tmp_path / "a.tif", GREY, extratags=[(274, "H", 1, orientation)])
    seen = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "a.png")))[::-1] / 255
    for name in ("a.png", "a.jpg", "a.tif"):
        assert start(tmp_path / name, grid_of(*seen.shape[::-1])) == pytest.approx(seen, abs=0.01)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_colours_are_picked_by_name(name, tmp_path):
    Image.fromarray(RGB).save(path := tmp_path / name)
    with pytest.raises(InputError, match=f"colour channels: red, green, blue, grey. Pick one, as in '{name}:red'"):
        start(path, GRID)
    assert start(f"{path}:green", GRID) == pytest.approx(1 - SEEN)
    assert start(f"{path}:gray", GRID) == pytest.approx(0.299 * SEEN + 0.587 * (1 - SEEN), abs=1e-6)
    assert start(path, GRID, ("green", "red")) == pytest.approx(np.array([1 - SEEN, SEEN]))


def test_what_is_see_through_holds_nothing(tmp_path):
    Image.fromarray(np.dstack([0 * GREY + 255, GREY])).save(path := tmp_path / "a.png")
    with pytest.raises(InputError, match="alpha"):
        start(path, GRID)
    assert start(f"{path}:alpha", GRID) == pytest.approx(SEEN)
    assert start(f"{path}:grey", GRID) == pytest.approx(SEEN, abs=1e-6)


def test_a_stack_lies_along_z_and_its_channels_are_numbered(tmp_path):
    stack = np.random.default_rng(0).integers(0, 256, (5, 2, 4, 6), dtype=np.uint8)
    tifffile.imwrite(path := tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    with pytest.raises(InputError, match="several parts: 1, 2"):
        start(path, grid_of(6, 4, 5))
    assert (start(f"{path}:2", grid_of(6, 4, 5)) == stack[:, 1, ::-1] / 255).all()

    first, *rest = map(Image.fromarray, stack[:, 0])
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")
    assert (start(path, grid_of(6, 4, 5)) == stack[:, 0, ::-1] / 255).all()
    assert (start(f"{path}:3", GRID) == stack[2, 0, ::-1] / 255).all()
    with pytest.raises(InputError, match=r"a\.tif:1"):
        start(path, GRID)


MEASURED = GREY * 1.5 - 7
FIRE = np.array([np.arange(256) ** 0.5 * 16, np.arange(256), 0 * np.arange(256)]).astype(np.uint16) * 256


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "packbits", "zstd"])
def test_a_tiff_keeps_its_values_however_it_is_stored(order, compression, tmp_path):
    for pixels, white in [(GREY, 255), (WIDE, 65535), *((MEASURED.astype(t), 1) for t in ("i2", "i4", "f4", "f8"))]:
        tifffile.imwrite(tmp_path / "a.tif", pixels, byteorder=order, compression=compression)
        assert (start(tmp_path / "a.tif", GRID) == pixels[::-1] / white).all()


def test_a_look_up_table_changes_no_measured_value(tmp_path, capsys):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, MEASURED.astype("f4"), photometric="miniswhite")
    assert (start(path, GRID) == MEASURED[::-1]).all()
    assert "a viewer shows inverted" in capsys.readouterr().err
    for table in (FIRE, FIRE[[1, 1, 1], ::-1]):
        tifffile.imwrite(path, GREY, colormap=table, imagej=True)
        assert (start(path, GRID) == SEEN).all()
    tifffile.imwrite(path, GREY, photometric="miniswhite", description="ImageJ=1.54\n", metadata=None)
    assert (start(path, GRID) == SEEN).all()
    tifffile.imwrite(path, GREY, colormap=FIRE)
    with pytest.raises(InputError, match="grey, stored"):
        start(path, GRID)
    assert (start(f"{path}:stored", GRID) == SEEN).all()


def test_any_depth_runs_from_0_to_1(tmp_path):
    deep = np.dstack([GREY, 255 - GREY, 0 * GREY]).astype(np.uint16) + 3
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(deep))
    assert (start(f"{tmp_path}/a.png:green", GRID) == deep[::-1, :, 1] / 65535).all()
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.dstack([deep[..., 0], 0 * WIDE + 65535])))
    assert (start(tmp_path / "a.png", GRID) == deep[::-1, :, 0] / 65535).all()

    tifffile.imwrite(path := tmp_path / "a.tif", (GREY[:, ::2] % 16) * 16 + GREY[:, 1::2] % 16, metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages[0].tags["ImageWidth"].overwrite(6)
        file.pages[0].tags["BitsPerSample"].overwrite(4)
    assert (start(path, GRID) == GREY[::-1] % 16 / 15).all()


@pytest.mark.parametrize("white", [0, 1])
def test_a_mask_may_be_compressed_as_a_fax(white, tmp_path):
    Image.fromarray(GREY > 99).save(tmp_path / "a.tif", compression="group4", tiffinfo={262: white})
    assert (start(tmp_path / "a.tif", GRID) == np.asarray(Image.open(tmp_path / "a.tif"))[::-1]).all()


def test_what_cannot_be_decoded_is_named(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", GREY)
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages[0].tags["Compression"].overwrite(tifffile.COMPRESSION.JBIG)
    with pytest.raises(InputError, match="compression, JBIG"):
        start(path, GRID)


def test_each_axis_of_a_hyperstack_is_picked_by_name(tmp_path):
    stack = np.random.default_rng(0).random((4, 3, 2, 4, 6), dtype="f4")
    tifffile.imwrite(path := tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TZCYX"})
    for part in ("channel=2,z=3,t=4", "slice=3, frame=4, c=2", "z=3,4.2"):
        assert (start(f"{path}:{part}", GRID) == stack[3, 2, 1, ::-1]).all()
    assert (start(f"{path}:4.2,flip=no", grid_of(6, 4, 3)) == stack[3, :, 1]).all()
    with pytest.raises(InputError, match=r"a\.tif:z=1,frame=1,channel=1"):
        start(f"{path}:z=1", GRID)
    with pytest.raises(InputError, match=r"no channel = '0'\. Choose from 1, 2"):
        start(f"{path}:t=1,channel=0", GRID)

    film = np.random.default_rng(0).integers(0, 256, (2, 4, 6, 3), dtype=np.uint8)
    tifffile.imwrite(path, film, imagej=True, metadata={"axes": "TYXS"})
    assert (start(f"{path}:frame=2,blue", GRID) == film[1, ::-1, :, 2] / 255).all()


def test_a_stretched_or_dim_picture_gets_a_notice(tmp_path, capsys):
    Image.fromarray(np.full((8, 8), 4095, dtype=np.uint16)).save(tmp_path / "a.png")
    start(tmp_path / "a.png", grid_of(8, 8))
    notice = capsys.readouterr().err
    assert "stretched 1.5-fold" in notice
    assert "only 0.0625 of white" in notice


@pytest.mark.parametrize("name", ["mask.png", "mask.jpg"])
def test_a_mask_keeps_the_cells_that_are_mostly_white(name, tmp_path):
    pixels = np.zeros((40, 60), dtype=np.uint8)
    pixels[:13, :27] = 255
    Image.fromarray(pixels).save(tmp_path / name)
    inside = sample(Model().of_position(tmp_path / name, "mask"), GRID, GRID.whole, {}, what="mask")
    assert np.argwhere(inside).tolist() == [[3, 0], [3, 1], [3, 2]]


def test_a_photograph_is_no_mask(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    with pytest.raises(InputError, match="use a threshold"):
        sample(Model().of_position(tmp_path / "a.png", "mask"), GRID, GRID.whole, {}, what="mask")
