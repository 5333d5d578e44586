"""Reads pictures so that a plot shows them as a viewer does: their top row is the highest y."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from parsat.data.contents import MAX_VALUES, TOO_LARGE, Array, Contents, check_size
from parsat.errors import InputError

_COLOURS = ("red", "green", "blue")
_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)  # ITU-R BT.601, as viewers use for grey.
_ORIENTATION = 274  # The tag by which a camera asks for a picture to be turned.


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
        picture: Any = ImageOps.exif_transpose(file)
    if picture.mode.startswith("I"):
        return _array(np.asarray(picture).astype(np.uint16))
    if picture.mode in ("1", "L") and "transparency" not in picture.info:
        return _array(np.asarray(picture.convert("L")))
    return _colours(np.moveaxis(np.asarray(picture.convert("RGBA")), -1, 0))


def read_tiff(path: Path) -> Contents:
    """The pages of a stack lie along z. Its channels and times are parts, numbered from 1."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        series: Any = file.series
        first = series[0].keyframe
        if any(other.shape != series[0].shape for other in series):
            raise InputError(f"it holds {len(series)} pictures of different sizes. Save the one that you want alone.")
        check_size(len(series) * math.prod(series[0].shape))
        pixels, axes = np.stack([_decoded(part, path) for part in series]), "Q" + series[0].axes
        kind, palette = first.photometric.name, first.colormap
        orientation = int(first.tags.valueof(_ORIENTATION, 1))
        white = 2**first.bitspersample - 1 if pixels.dtype.kind == "u" and first.bitspersample <= 16 else None
    if kind == "PALETTE":
        pixels, axes, kind = np.moveaxis(palette[:, pixels], 0, -1), axes + "S", "RGB"
        white = 255 * (1 if palette.max() < 256 else 257 if (palette % 256).any() else 256)
    elif kind == "MINISWHITE":
        pixels = ~pixels if pixels.dtype == bool else (white or _white(pixels)) - pixels
    elif kind not in ("MINISBLACK", "RGB", "YCBCR"):
        raise InputError(f"its colours are of the kind {kind}. Save it as grey or RGB.")
    kept = [axis for axis, name in enumerate(axes) if name in "YX" or pixels.shape[axis] > 1]
    kept.sort(key=lambda axis: "STCZYX".find(axes[axis]) if axes[axis] in "STCYX" else 3)
    shape, names = [pixels.shape[axis] for axis in kept], "".join(axes[axis] for axis in kept)
    pixels = _upright(np.moveaxis(pixels, kept, range(len(kept))).reshape(shape), orientation)
    if kind != "MINISBLACK" and names[0] == "S" and len(pixels) in (3, 4):
        if "T" in names:
            raise InputError("it is a film in colour. Save the frame that you want alone.")
        return _colours(pixels, white)
    lead = pixels.shape[: sum(name in "STC" for name in names)]
    if not lead:
        return _array(pixels, white)
    return {".".join(str(i + 1) for i in index): _array(pixels[index], white) for index in np.ndindex(lead)}


def _decoded(series: Any, path: Path) -> np.ndarray:
    """Return the pixels. Without further packages tifffile lacks some compressions, such as LZW, that Pillow has."""
    try:
        return series.asarray()
    except (ValueError, ImportError, NotImplementedError):
        from PIL import Image

    pages = []
    with Image.open(path, formats=["TIFF"]) as file:
        first: Any = series.keyframe
        if first.tags.valueof(_ORIENTATION, 1) != 1 or (first.samplesperpixel > 1 and first.bitspersample > 8):
            raise InputError("its compression cannot be undone here. Save it uncompressed, or install imagecodecs.")
        for page in series.pages:
            file.seek(page.index)
            pixels = np.asarray(file)
            if first.photometric.name == "MINISWHITE" and file.mode in ("1", "L"):  # Pillow has inverted these.
                pixels = ~pixels
            pages.append(np.moveaxis(pixels, -1, 0) if first.axes[0] == "S" else pixels)
    return np.reshape(pages, series.shape).astype(series.dtype)


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation > 4:
        pixels = pixels.swapaxes(-1, -2)
    return pixels[..., :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _white(pixels: np.ndarray) -> int:
    """Return the highest level. Pixels of other types hold measured values, which stay as they are."""
    return int(np.iinfo(pixels.dtype).max) if pixels.dtype in (np.uint8, np.uint16) else 1


def _array(pixels: np.ndarray, white: float | None = None) -> Array:
    return Array(pixels[..., ::-1, :], white=white or _white(pixels))


def _colours(channels: np.ndarray, white: float | None = None) -> Contents:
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
