"""The names of species and parameters: how they are spelt, which are taken, and which one was meant."""

import difflib
import unicodedata
from collections.abc import Iterable

from parsat.errors import InputError
from parsat.formula.functions import FUNCTIONS, UNRESERVED
from parsat.formula.kernels import KERNELS

MAX_NAME = 64
_MEANINGS = {
    **dict.fromkeys([*(FUNCTIONS.keys() - UNRESERVED), *KERNELS], "a function"),
    **dict.fromkeys("xyz", "a coordinate"),
    "r": "the distance from the origin",
    "t": "the time",
    "pi": "the number 3.14...",
    "sigma": "the total density",
}
_STORED = dict.fromkeys(["time", "diagnostics", "mask"], "a part of the stored run")
_LETTERS = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda", "mu", "nu"),
    *("xi", "omicron", "pi", "rho", "sigma", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega"),
)
_GREEK = {0x3B1 + i: name for i, name in enumerate(_LETTERS)} | {0x391 + i: n.title() for i, n in enumerate(_LETTERS)}


def spelling(name: str) -> str:
    """Return the one spelling of a name, in which Greek letters are written out."""
    return unicodedata.normalize("NFKC", name).translate(_GREEK).strip()


def shown(value: object, width: int = 80) -> str:
    """Return a user's value for a message: quoted, on one line, and short."""
    text = " ".join(repr(value).split())
    return text if len(text) <= width else text[: width - 3] + "..."


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a sentence that names the likely fix for a misspelt name, or else the choices."""
    choices = list(known)
    typed = str(name)[:MAX_NAME].lower()
    lowered = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(typed, lowered, n=1, cutoff=0.65)
    close = close or [choice for choice in lowered if len(choice) > 2 and typed.startswith(choice)]
    if close:
        return f"Did you mean {lowered[close[0]]!r}?"
    return f"The choices are {', '.join(choices)}." if choices else "There are none to choose from."


def declare(
    names: Iterable[object], kind: str, taken: Iterable[str] = (), parameters: Iterable[str] = ()
) -> tuple[str, ...]:
    """Return the spellings of new names of a `kind`, which must be free and distinct. `taken` are the species."""
    meanings = _MEANINGS | (_STORED if kind in ("species", "field") else {}) | dict.fromkeys(taken, "a species")
    meanings |= dict.fromkeys(parameters, "a parameter")
    declared = []
    for given in names:
        name = spelling(given) if isinstance(given, str) else ""
        if not name.isidentifier() or not name.replace("_", "a").isalnum() or len(name) > MAX_NAME:
            raise InputError(
                f"The {kind} name {shown(given)} cannot be used in formulas. "
                f"Use up to {MAX_NAME} letters, digits and underscores, starting with a letter."
            )
        if name in meanings:
            raise InputError(
                f"The {kind} name {given!r} is taken: it is {meanings[name]}. Choose another, such as '{name}_1'."
            )
        meanings[name] = f"already a {kind}"
        declared.append(name)
    return tuple(declared)
