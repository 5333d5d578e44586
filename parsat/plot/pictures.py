"""Paths of pictures and movies, which a notebook shows as what they hold."""

import base64
import html
import mimetypes
from pathlib import Path
from typing import TYPE_CHECKING

from PIL import Image

_MOST_INLINE = 30e6  # Bytes. A notebook keeps a copy, and Jupyter stalls on larger outputs.
_PIXELS_PER_INCH = 110  # On the page, where this makes the labels about as large as the text.

_LocalPath = Path if TYPE_CHECKING else type(Path())  # Path itself can be subclassed only from Python 3.12.


class Picture(_LocalPath):  # type: ignore[misc,valid-type]
    """A `Path` in every other way. Those that are derived from it may be no picture, and then show as text."""

    def __repr__(self) -> str:
        return repr(Path(self))

    def _repr_png_(self) -> tuple[bytes, dict[str, int]] | None:
        return (self.read_bytes(), {"width": self._width()}) if self._kind() == "image/png" else None

    def _repr_html_(self) -> str | None:
        return None if self._kind() == "image/png" else self._element()

    def _kind(self) -> str | None:
        kind = mimetypes.guess_type(self.name)[0]
        shown = kind in ("image/png", "image/gif", "image/svg+xml", "video/mp4")
        return kind if shown and self.is_file() and self.stat().st_size <= _MOST_INLINE else None

    def _width(self) -> int:
        with Image.open(self) as image:
            return round(image.width * _PIXELS_PER_INCH / image.info.get("dpi", [160])[0])

    def _element(self) -> str | None:
        if not (kind := self._kind()):
            return None
        source = f'src="data:{kind};base64,{base64.b64encode(self.read_bytes()).decode()}" style="max-width: 100%"'
        if kind == "video/mp4":
            return f"<video {source} controls loop></video>"
        width = "" if kind == "image/svg+xml" else f' width="{self._width()}"'
        return f'<img {source} alt="{html.escape(self.name)}"{width}>'


class Pictures(list[Path]):
    """A list in every other way."""

    def _repr_html_(self) -> str:
        return "\n".join(f"<p>{Picture(path)._element() or html.escape(str(path))}</p>" for path in self)
