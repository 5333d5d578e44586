"""What follows the colon in a file's name, and the refusal that asks for more of it."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from parsat.errors import InputError
from parsat.formula.names import shown, spelling, suggestion

WORDS = ("positions", "matrix", "flip", "header", "index")
_ONE = re.compile(r'(?:"[^"]*"|\([^)]*\)|\[[^\]]*\]|[^,])+')  # A comma in quotes or brackets is part of a name.
_PAIR = re.compile(r'(?s)("[^"]*"|[^="]+)=(.*)')
_SIX_DIGITS = 5e-6  # The rounding of a number as parsat prints it, and so as people type it.


class Unclear(InputError):
    """Data that further selectors would settle. `options` gives the purpose of each set of them."""

    def __init__(self, problem: str, options: dict[str, str] | None = None) -> None:
        super().__init__(problem)
        self.options = options or {}


class Selectors:
    """Bare `words` and `pairs` of key=value. A reader takes out those that it uses, and `finish` refuses the rest.

    Args:
        text: What followed the colon.
        names: The file's columns or parts, which may themselves hold a comma or an equals sign.
    """

    def __init__(self, text: str | None, names: Sequence[str] = ()) -> None:
        self.names = names
        self.words: list[str] = []
        self.pairs: dict[str, str] = {}
        for item in [text] if text and text in names else filter(None, map(str.strip, _ONE.findall(text or ""))):
            pair = None if item in names else _PAIR.fullmatch(item)
            key, *value = (part.strip().strip('"') for part in (pair.groups() if pair else [item]))
            if key in (self.pairs if pair else self.words):
                raise InputError(f"the selector {shown(key)} is given twice. Keep one of them.")
            if pair:
                self.pairs[key] = value[0]
            else:
                self.words.append(key)

    def flag(self, word: str) -> bool:
        """Take out one of the `WORDS`, and return whether it was there."""
        found = [given for given in self.words if given.lower() == word and given not in self.names]
        self.words = [given for given in self.words if given not in found]
        return bool(found)

    def take(self, *keys: str) -> str | None:
        """Take out the first of these keys that was given, and return its value."""
        return next((self.pairs.pop(given) for key in keys for given in list(self.pairs) if given.lower() == key), None)

    def part(self, names: Sequence[str]) -> str | None:
        """Take out the first word that names one of these, and return that name."""
        for word in self.words:
            if (name := find(word, names)) is not None:
                self.words.remove(word)
                return name
        return None

    def mirrored(self, downwards: bool) -> bool:
        """Take out `flip`, and return whether y counts downwards. Without it, that is as `downwards` says."""
        said = "yes" if self.flag("flip") else self.take("flip")
        if said not in (None, "yes", "no"):
            raise InputError(f"flip={said} is unknown. Write flip, or flip=no.")
        if said == ("yes" if downwards else "no"):
            way, other = ("downwards, as in a picture", "flip=no") if downwards else ("upwards", "flip")
            raise InputError(
                f"flip has no effect, as y already counts {way}. Leave it out, or to mirror y write {other}."
            )
        return downwards != (said is not None)

    def width(self) -> float | None:
        """Take out the width of positions."""
        text = self.take("width")
        width = None if text is None else number(text)
        if text is not None and (width is None or not 0 <= width < math.inf):
            raise InputError(f"the width {shown(text)} must be a number that is at least 0, as in :width=0.05.")
        return width

    def finish(self) -> None:
        """Refuse whatever no reader has taken."""
        for word in self.words:
            if word.lower() in WORDS or find(word, self.names) is not None:
                raise InputError(f"the selector {shown(word)} has no effect here. Leave it out.")
            slip = suggestion(word, [*self.names, *WORDS])
            if not slip.startswith("Did"):
                slip = f"The choices are {listed(self.names)}." if self.names else "It holds one array: leave that out."
            raise InputError(f"it has no part {shown(word)}. {slip}")
        for key, value in self.pairs.items():
            hint = f" {suggestion(key, [*self.names[:20], 'width'])}" if self.names else ""
            raise InputError(f"it has nothing called {shown(key)}, so {shown(f'{key}={value}')} has no effect.{hint}")


def find(wanted: str, names: Sequence[str]) -> str | None:
    """Return the one name that is meant. Its units and its capitals matter only where they tell names apart."""
    for plain in (str, spelling, lambda name: spelling(re.sub(r"[(\[@].*", "", name)).lower().replace("gray", "grey")):
        found = [name for name in names if plain(name) == plain(wanted)]
        if len(found) == 1:
            return found[0]
    return None


def several(names: Sequence[str]) -> Unclear:
    """Return the refusal for parts of which none was picked."""
    kind = "colour channels" if "grey" in names else "parts"
    return Unclear(f"it has several {kind}: {listed(names)}.", {written(names[0]): ""})


def matching(values: np.ndarray, key: str, text: str) -> np.ndarray:
    """Return which of a column's or an axis's values are the one that `key=text` asks for."""
    found = values == text if values.dtype.kind == "O" else np.zeros(len(values), bool)
    if values.dtype.kind != "O" and (wanted := number(text)) is not None:
        nearest = values[np.nan_to_num(np.abs(values - wanted), nan=math.inf).argmin()]
        if abs(nearest - wanted) <= (_SIX_DIGITS * abs(nearest) if nearest % 1 else 0):
            found = values == nearest
    if not found.any():
        raise InputError(f"it has no {key} = {shown(text)}. Choose from {listed(distinct(values))}.")
    return found


def distinct(values: np.ndarray) -> list:
    """Return each value once, and a gap once too: numbers rising, and texts as they come."""
    return list(dict.fromkeys(values) if values.dtype.kind == "O" else np.unique(values))


def number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def written(value: object) -> str:
    """Return a name or a value as it is written in a selector."""
    text = value if isinstance(value, str) else f"{value:.12g}"
    return f'"{text}"' if re.search("[,=]", text) or not text else text


def listed(values: Iterable[object], most: int = 12) -> str:
    items = list(values)
    kept = items if len(items) <= most else [*items[: most - 2], "...", items[-1]]
    return ", ".join(value[:60] if isinstance(value, str) else f"{value:g}" for value in kept)
