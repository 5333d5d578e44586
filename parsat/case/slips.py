"""What a case file that is not valid was most likely meant to say."""

import re

from parsat.formula.names import shown

# What other codes call a key, in lower case and without underscores or hyphens.
_OTHER_NAMES = {
    "Give the number of cells, as in cells = 128. Their width follows from it.": (
        "dx dy dz h spacing cellsize n nx ny nz points resolution shape"
    ),
    "Give the ends of each axis, as in x = [0, 10].": "l lx ly lz length width height size domain bounds xmin xmax",
    "The final time is until.": "t tend tmax tfinal tf tspan end endtime finaltime stoptime duration steps nsteps",
    "The step is dt.": "timestep step stepsize",
    "The time between frames is every.": "saveat saveevery teval times frames interval",
    "The tolerance of error control is tolerance.": "tol rtol reltol atol abstol",
    'Sides have no flux, unless [grid] has periodic = "xy" or [simulation] has walls.': (
        "bc bcs boundary boundaries boundarycondition boundaryconditions"
    ),
}
_OTHER_KINDS = {
    rb"\{\\rtf": "it is rich text (RTF). Save it as plain text: in TextEdit, choose Format > Make Plain Text.",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0|%PDF-": "it is a document, such as Word's or a PDF. Save its text as plain text.",
    rb"(?i:<!doctype|<html|<\?xml)": "it is a web page. Save the raw file, or paste its text into a plain text file.",
    rb'\{\s*"': "it is JSON or a notebook, and a case file is TOML. `parsat example` writes one.",
}
_STRINGS = re.compile(r""""[^"]*"|'[^']*'|“[^”]*”""")
_PATH = re.compile(r"\b[A-Za-z]:\\|\.[A-Za-z]\w{1,3}[\"']|^\s*(output|from)\b")


def other_name(key: str) -> str:
    """Return the cure for a key that another code has, or nothing."""
    plain = re.sub("[-_]", "", key.lower())
    return next((cure for cure, names in _OTHER_NAMES.items() if plain in names.split()), "")


def other_kind(data: bytes) -> str:
    """Return what a file is if that is not TOML at all, with the cure, or nothing."""
    return next((text for start, text in _OTHER_KINDS.items() if re.match(start, data.lstrip())), "")


def periodic(value: object, axes: str) -> str:
    """Return the cure for a yes or a no in place of the periodic axes, or nothing."""
    if str(value).lower() in ("true", "yes", "all", "1"):
        return f'Name the periodic axes, as in periodic = "{axes}".'
    return "For no periodic axis, leave periodic out." if str(value).lower() in ("false", "no", "0") else ""


def cure(line: str, reason: str) -> str:
    """Return the cure for a line that TOML refuses for this `reason`."""
    line = line[:200]
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    bare = _STRINGS.sub('""', line).partition("#")[0].strip()
    if reason.startswith(("Cannot", "Duplicate")):
        return "It sets something for the second time. Keep one of the two."
    if line.startswith("```"):
        return "Take out the lines of backticks, which come from a pasted page."
    if re.match(r"(import|from) \w", line):
        return "This is Python. Run a script with `python`, or give a case file."
    if re.search(r"\d%", bare):
        return "Write a percentage as a fraction, such as 0.05. A comment starts with #."
    if mark := re.search(r"%|(?<!\S)(//|!|--\s)|^;", bare):
        return "MATLAB's % is not needed. " * (mark[0] == "%") + f"A comment starts with #, not {mark[0].strip()}."
    if bare.endswith(";"):
        return "MATLAB's semicolon is not needed. Leave it out."
    if "\\" in line and _PATH.search(line):
        return "Write paths with / in place of \\."
    if "\\" in line or re.search(r"\$.*\$", bare):
        return "That is LaTeX. Write plain text, such as (a)/(b) for a fraction and rho*log(rho) for a product."
    if re.search(r"(?:\b[^\W\d]\w*|[)\s])\.[*/^]", bare):
        plain = re.sub(r"(?<!\d)\.([*/^])", r"\1", value)
        return f'MATLAB\'s dot in .^, .* and ./ is not needed, and a formula takes quotes: {key} = "{plain[:60]}".'
    if re.search(r"(^|[={] *)[-+\u2212]?\d+,\d", value):
        return "Decimals take a point, as in 0.5, thousands take no separator, and a list takes square brackets."
    if key == "periodic" and periodic(value, "xy"):
        return periodic(value, "xy")
    if value.lower() in ("true", "false"):
        return f"Write {key} = {value.lower()}, with a key of one word."
    if re.search(r"(?<![\w.])\.\d|\d\.(?!\d)", value) and not re.search("[\"'*/]", value):
        return "A decimal point needs a digit on each side, as in 0.5 and 2.0."
    if not equals and re.match(r"\w+ *(:|<-)", line):
        return f"Write key = value, not {shown(line, 40)}, and a table's name in square brackets."
    if not equals or not value or " " in key:
        return f"{reason}. A line holds a [table], or key = value, or a comment after #."
    if value[0] in "[{(":
        return f'{reason}. Lists are written [1, "2*pi"] and tables {{a = 1}}, with quotes round each formula.'
    if not re.search("[\"']", value):
        return f'Put quotes round text and formulas, as in {key} = "{value[:60]}".'
    return f"{reason}. Check that each quote and bracket is closed, here and on the line before."
