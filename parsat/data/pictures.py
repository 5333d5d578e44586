"""Reads pictures so that a plot shows them as a viewer does: their top row is the highest y."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from parsat.data.archives import real
from parsat.data.contents import MAX_VALUES, TOO_LARGE, Array, Contents, check_size
from parsat.data.selectors import number
from parsat.errors import InputError

STORED = "stored"  # The part that holds a picture's values before its look-up table colours them.
DEFAULT = "values"  # The same, where those are what was measured, so that it need not be picked.
INVERTED = "its stored values, which a viewer shows inverted"
_COLOURS = ("red", "green", "blue")
_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)  # ITU-R BT.601, as viewers use for grey.
_ORIENTATION = 274  # The tag by which a camera asks for a picture to be turned.
_PNG_DEPTH = 24  # The byte that gives the bits of each sample.
_FAX = (2, 3, 4)  # The compressions of black and white pictures, which imagecodecs lacks under NumPy 1.
_JPEG = (6, 7)  # The compressions whose decoder turns YCbCr into RGB.


def read_picture(path: Path) -> Contents:
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # Our own limit is lower.
        try:
            file = Image.open(path, formats=["PNG", "JPEG", "BMP"])
        except Image.DecompressionBombError:
            raise InputError(f"it has over {MAX_VALUES:,} pixels, which is the limit. {TOO_LARGE}") from None
    with file:
        check_size(file.width * file.height)
        if getattr(file, "n_frames", 1) > 1 and file.format == "PNG":
            raise InputError("it is a film. Save the frame that you want alone, or all as a TIFF stack.")
        if file.format == "PNG" and file.mode in ("RGB", "RGBA") and (content := path.read_bytes())[_PNG_DEPTH] == 16:
            from imagecodecs import png_decode  # Pillow would keep only 8 bits of each colour.

            channels = _upright(np.moveaxis(png_decode(content), -1, 0), file.getexif().get(_ORIENTATION, 1))
            return _colours(channels[[0, 0, 0, 1]] if len(channels) == 2 else channels)
        picture: Any = ImageOps.exif_transpose(file)
    if picture.mode.startswith("I"):
        return _array(np.asarray(picture).astype(np.uint16))
    if picture.mode in ("1", "L") and "transparency" not in picture.info:
        return _array(np.asarray(picture.convert("L")))
    found = _colours(np.moveaxis(np.asarray(picture.convert("RGBA")), -1, 0))
    return found | {STORED: _array(np.asarray(picture))} if picture.mode == "P" and isinstance(found, dict) else found


def read_tiff(path: Path) -> Contents:
    """The pages of a stack lie along z, and its times and channels come before."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        series: Any = file.series
        first = series[0].keyframe
        if any(other.shape != series[0].shape for other in series):
            raise InputError(f"it holds {len(series)} pictures of different sizes. Save the one that you want alone.")
        check_size(len(series) * math.prod(series[0].shape))
        kind, palette = getattr(first.photometric, "name", first.photometric), first.colormap
        if kind not in ("MINISBLACK", "MINISWHITE", "PALETTE", "RGB") and not (
            kind == "YCBCR" and first.compression in _JPEG
        ):
            raise InputError(f"its colours are of the kind {kind}. Save it as grey or RGB.")
        if first.compression in tifffile.TIFF.DECOMPRESSORS:
            pixels = real(np.stack([part.asarray() for part in series]))
        elif first.compression in _FAX and first.tags.valueof(_ORIENTATION, 1) == 1:
            pixels = np.stack([_fax(part, path) for part in series])
        else:
            name = getattr(first.compression, "name", first.compression)
            raise InputError(f"its compression, {name}, cannot be undone. Save it uncompressed, or with LZW or ZIP.")
        axes = "Q" + series[0].axes
        orientation = int(first.tags.valueof(_ORIENTATION, 1))
        white = 2**first.bitspersample - 1 if pixels.dtype.kind == "u" and first.bitspersample <= 16 else _white(pixels)
        # Measured values, and all that ImageJ holds, are only shown through a look-up table.
        measured = file.is_imagej or pixels.dtype.kind in "fi"
        times = (file.imagej_metadata or (file.shaped_metadata or [{}])[0]).get("times")
    if "Y" not in axes:
        pixels, axes = pixels[..., None, :], axes[:-1] + "YX"
    kept = [axis for axis, name in enumerate(axes) if name in "YX" or pixels.shape[axis] > 1]
    kept.sort(key=lambda axis: "STCZYX".find(axes[axis]) if axes[axis] in "STCYX" else 3)
    shape, names = [pixels.shape[axis] for axis in kept], "".join(axes[axis] for axis in kept)
    pixels = _upright(np.moveaxis(pixels, kept, range(len(kept))).reshape(shape), orientation)

    found: Array | dict[str, Array]
    if kind in ("RGB", "YCBCR") and names[0] == "S" and len(pixels) in (3, 4):
        found, names = _colours(pixels, white), names[1:]
    elif kind == "PALETTE":
        stored = _array(pixels, white)
        found = _colours(
            palette[:, pixels], 255 * (1 if palette.max() < 256 else 257 if (palette % 256).any() else 256)
        )
        if isinstance(found, dict):
            found |= {DEFAULT if measured else STORED: stored}
        elif measured:
            found = stored
    elif kind == "MINISWHITE" and not measured:
        found = _array(~pixels if pixels.dtype == bool else white - pixels, white)
    else:
        found = replace(_array(pixels, white), about=INVERTED * (kind == "MINISWHITE"))
    return _with_layers(found, names, times)


def _fax(series: Any, path: Path) -> np.ndarray:
    from PIL import Image

    pages = []
    with Image.open(path, formats=["TIFF"]) as file:
        for page in series.pages:
            file.seek(page.index)
            pages.append(np.asarray(file) ^ (series.keyframe.photometric.name == "MINISWHITE"))  # As they are stored.
    return np.reshape(pages, series.shape)


def _with_layers(found: Array | dict[str, Array], names: str, times: object) -> Contents:
    """Name the axes before z. parsat's own exports list their `times`."""
    if isinstance(found, dict):
        return {name: cast(Array, _with_layers(part, names, times)) for name, part in found.items()}
    known = {"S": "sample" if "C" in names else "channel", "T": "t", "C": "channel"}
    leading: dict[str, np.ndarray | None] = dict.fromkeys(known[name] for name in names if name in known)
    line = np.array([number(time) for time in str(times).split()], dtype=float)
    if not np.isfinite(line).all():
        return replace(found, leading=leading)
    if "t" in leading and len(line) == found.values.shape[list(leading).index("t")]:
        leading["t"] = line
    return replace(found, leading=leading, beside={"t": line})


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation > 4:
        pixels = pixels.swapaxes(-1, -2)
    return pixels[..., :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _white(pixels: np.ndarray) -> int:
    """Return the highest level. Pixels of other types hold measured values, which stay as they are."""
    return int(np.iinfo(pixels.dtype).max) if pixels.dtype in (np.uint8, np.uint16) else 1


def _array(pixels: np.ndarray, white: float | None = None) -> Array:
    return Array(pixels[..., ::-1, :], white=white or _white(pixels))


def _colours(channels: np.ndarray, white: float | None = None) -> Array | dict[str, Array]:
    """Return a grey picture as it is, and any other as its channels."""
    white = white or _white(channels)
    opaque = len(channels) == 3 or bool((channels[3] == white).all())
    is_grey = bool((channels[1:3] == channels[0]).all())
    if opaque and is_grey:
        return _array(channels[0], white)
    parts = dict(zip(_COLOURS, channels, strict=False))
    parts["grey"] = channels[0] if is_grey else np.minimum(sum(map(np.multiply, _LUMA, channels)), channels.max(axis=0))
    if not opaque:  # What is see-through holds nothing.
        parts = {name: part * (channels[3] / np.float32(white)) for name, part in parts.items()}
        parts["alpha"] = channels[3]
    return {name: _array(part, white) for name, part in parts.items()}
