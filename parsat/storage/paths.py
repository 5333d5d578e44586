"""Paths as people write them for a shell, and files that appear whole or not at all."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parsat.errors import InputError, ParsatError

_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|([A-Za-z_]\w*))", re.ASCII)
_SUFFIXES = re.compile(
    r"\.(png|pdf|svg|jpe?g|eps|tiff?|gif|mp4|avi|mov|csv|txt|xlsx?|mat|np[yz]|h5|hdf5|nc|vt[kiu]|xdmf)"
)


def names_a_file(path: Path) -> bool:
    """Return whether a path that is wanted as a folder reads as a file's, such as fig.png."""
    return bool(_SUFFIXES.fullmatch(path.suffix.lower())) and not os.path.isdir(path)  # noqa: PTH112 (is_dir can raise)


def expanded(path: str | os.PathLike[str]) -> Path:
    """Return the path with ~ and $VARIABLES filled in, unless something has that very name."""
    text = os.path.expanduser(os.fsdecode(path))  # noqa: PTH111 (Path.expanduser raises on an unknown user)

    def value(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if os.environ.get(name):
            return os.environ[name]
        if match[1] or name.isupper():  # Any other is more likely a part of the name.
            raise InputError(f'The path "{text}" uses {match[0]}, which is not set. Set it, or write the path out.')
        return match[0]

    return Path(text if os.path.lexists(text) else _VARIABLE.sub(value, text))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file that becomes `path` once it is whole, so that a failure spoils no earlier one."""
    partial = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise ParsatError(f'Cannot write "{path}": {error.strerror or error}. Choose another output.') from error
    finally:
        with suppress(OSError):
            partial.unlink()
