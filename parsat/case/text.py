"""Reads TOML as editors save it and as people paste it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from parsat.case import slips
from parsat.errors import InputError
from parsat.formula.names import shown

MAX_BYTES = 256_000
MAX_NESTING = 20

_MARKS = {  # UTF-32 first, as its little-endian mark starts with that of UTF-16.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_PIECE = re.compile(
    r"""(?P<comment>\#.*)
    | (?P<string>\"{3}(?:\\[\s\S]|[^\\])*?(?:\"{3,5}|\\?\Z)
        | '{3}[\s\S]*?(?:'{3,5}|\Z) | "(?:\\.|[^"\\\n])*"? | '[^'\n]*'?)
    | [“”„](?P<double>[^“”"\n]*)[“”"]? | [‘’](?P<single>[^‘’'\n]*)[‘’']?
    | (?P<word>[\w-]+) | (?P<space>[^\S\n]|[\u200b\ufeff]) | (?P<minus>[\u2010-\u2014\u2212])""",
    re.VERBOSE,
)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"it cannot be read: {reason}. Give a case file; `parsat example` writes one.") from None
    if kind := slips.other_kind(data):
        raise InputError(kind)
    if len(data) > MAX_BYTES:
        raise InputError(f"a case file may have {MAX_BYTES} bytes at most. Put bulky data in a .npy file.")
    return parse_toml(re.sub("\r+\n|\r", "\n", _decode(data)).rstrip("\x1a"))


def _decode(data: bytes) -> str:
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("it is not plain text. Give a case file, saved as UTF-8; `parsat example` writes one.")
    return text


def parse_toml(text: str) -> dict[str, Any]:
    """Return the tables in `text`, or raise an InputError that quotes the line."""
    # Python's reader recurses on brackets and is quadratic in the parts of a dotted key.
    bare, depth = _PIECE.sub("", text), 0
    for bracket in re.findall(r"[][{}]", bare):
        depth += 1 if bracket in "[{" else -1
        if depth > MAX_NESTING:
            break
    if depth > MAX_NESTING or "." * MAX_NESTING in bare:
        raise InputError(f"tables and lists are nested more than {MAX_NESTING} deep. Check the brackets and dots.")
    try:
        return tomllib.loads(_PIECE.sub(_plain, text))
    except tomllib.TOMLDecodeError as error:
        lines = text.split("\n")
        place = re.search(r" \(at line (\d+), column \d+\)$", str(error))
        if place is None:
            raise InputError("it ends inside a list or a quotation. Add the missing bracket or quote.") from None
        line, reason = lines[int(place[1]) - 1].strip(), str(error)[: place.start()][:100]
        raise InputError(f"line {place[1]}, {shown(line)}, is not valid TOML. {slips.cure(line, reason)}") from None
    except ValueError:
        raise InputError("it holds a number with thousands of digits. Write it with an exponent, as in 1e6.") from None


def _plain(piece: re.Match[str]) -> str:
    """Replace what word processors and PDF files put in place of TOML's own characters."""
    kind, text = piece.lastgroup, piece[0]
    if kind in ("double", "single"):
        return f'"{piece[kind]}"' if kind == "double" else f"'{piece[kind]}'"
    if kind == "word" and not text.isascii():
        return f'"{text}"'  # TOML wants quotes round a key such as a Greek letter.
    return {"comment": "", "space": " ", "minus": "-"}.get(kind or "", text)
