"""Reads the text of a formula. Python's parser is not used: it refuses `lambda`, misreads `^`, and cannot explain."""

import re
import unicodedata

import sympy

from parsat.formula.builder import MAX_DEPTH, MAX_LENGTH, Builder, Fault
from parsat.formula.functions import COMPARISONS

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789-")
_PASTED = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217\u2219", "*")
    | dict.fromkeys("\u00f7\u2215\u2044", "/")
    | dict.fromkeys("\u200b\u2060\ufeff", " ")
    | {"^": "**", "≤": "<=", "≥": ">=", "≠": "!=", "√": " sqrt ", "½": "(1/2)", "¼": "(1/4)", "¾": "(3/4)"}
)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|\*\*|[<>=!]=|\S"
)
_HINTS = {
    "|": "Write abs(...) for an absolute value, and max(a, b) for either of two conditions.",
    "or": "Write max(a, b) for either of two conditions.",
    "if": "Write where(condition, a, b).",
    ",": "Decimals take a point, as in 0.5, and thousands take no separator.",
    **dict.fromkeys(["&", "and"], "Multiply conditions that must both hold: (a) * (b)."),
    **dict.fromkeys("[]{}", "Use round brackets."),
}
_LATEX = "it is LaTeX. Write plain text, with round brackets: (a)/(b) for a fraction, and rho*log(rho) for a product."
# Habits from other languages, which are named before whatever else they lead to. The first that matches counts.
_HABITS = {
    r"\\|\$.*\$|[\^_]\{|[\a\b\f\v]|\r(?:ho|ight)": _LATEX,  # Python has made control characters of \frac and \rho.
    r"#": "it holds a comment after '#'. Leave that out of the formula.",
    r"[\d.]\s*%\s*(?:$|[-+*/)])": "it holds a '%'. Write a percentage as a fraction, such as 0.05.",
    r"%": "it holds a '%'. MATLAB's comment is not needed, so leave it out. For a remainder, write mod(a, b).",
    r";\s*$": "it ends with ';'. MATLAB's semicolon is not needed, so leave it out.",
    r"(?:\b[^\W\d]\w*|[)\s]|\.\d+)\.[*/^]": "MATLAB's dot in .^, .* and ./ is not needed. Write ^, * and /.",
    r"~=": "it holds MATLAB's '~='. Write != instead.",
    r"[∇∆∂]": "a formula holds no derivatives. Give transport as the model's diffusion, drift or potential.",
}


def parse_text(text: str, builder: Builder) -> sympy.Expr:
    """Return the expression that `text` spells, or raise Fault."""
    if len(text) > MAX_LENGTH:
        raise Fault(f"it has {len(text)} characters, and the limit is {MAX_LENGTH}. Use an array for bulky data.")
    plain = unicodedata.normalize("NFC", text).translate(_PASTED)
    plain = re.sub(f"[{_RAISED}]+", lambda raised: f"**({raised[0].translate(_LOWERED)})", plain)
    try:
        return _Parser(plain, builder).formula()
    except Fault:
        for habit, fault in _HABITS.items():
            if re.search(habit, text):
                raise Fault(fault) from None
        raise


class _Parser:
    """Recursive descent, with one method for each level of precedence, loosest first."""

    def __init__(self, text: str, builder: Builder) -> None:
        self.text, self.builder = text, builder
        self.tokens = list(_TOKEN.finditer(text))
        self.position = self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[self.position][0] if self.position < len(self.tokens) else ""

    def take(self, *choices: str) -> str:
        """Move past the next token and return it, if it is one of `choices`."""
        token = self.next if self.next in choices else ""
        self.position += bool(token)
        return token

    def formula(self) -> sympy.Expr:
        if not self.tokens:
            raise Fault("it is empty. Write 0 for nothing.")
        if any(token[0] == "=" for token in self.tokens):  # Or H = rho^2 would be refused for the name H.
            raise Fault("it holds a single '='. Write only the right-hand side, or == for a comparison.")
        result = self.comparison()
        if self.next:
            raise self.unexpected()
        return result

    def comparison(self) -> sympy.Expr:
        left, tests = self.sum(), []
        while operator := self.take(*COMPARISONS):
            right = self.sum()
            tests.append(self.builder.apply(COMPARISONS[operator], left, right))
            left = right
        return self.builder.apply(sympy.Mul, *tests) if tests else left

    def sum(self) -> sympy.Expr:
        terms = [self.product()]
        while self.next in ("+", "-"):  # The sign is read as part of the term.
            terms.append(self.product())
        return self.builder.apply(sympy.Add, *terms)

    def product(self) -> sympy.Expr:
        factors = [self.factor()]
        while operator := self.take("*", "/"):
            factor = self.factor()
            factors.append(factor if operator == "*" else self.builder.power(factor, sympy.S.NegativeOne))
        return self.builder.apply(sympy.Mul, *factors)

    def factor(self) -> sympy.Expr:
        if self.depth > MAX_DEPTH:
            raise Fault(f"it is nested more than {MAX_DEPTH} deep, which is the limit. Simplify it.")
        self.depth += 1
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        result = self.atom()
        if self.take("**"):
            result = self.builder.power(result, self.factor())
        self.depth -= 1
        return -result if negative else result

    def atom(self) -> sympy.Expr:
        if self.take("("):
            result = self.comparison()
            self.close()
            return result
        token = self.tokens[self.position] if self.next else None
        if token is None or token.lastgroup is None:
            raise self.unexpected()
        self.position += 1
        if token.lastgroup == "number":
            return self.builder.number(float(token[0]))
        if self.next == "." and token[0] in ("np", "numpy", "math"):
            raise Fault(f"functions take no prefix. Leave out '{token[0]}.'.")
        return self.call(token[0]) if self.take("(") else self.builder.name(token[0])

    def call(self, name: str) -> sympy.Expr:
        self.builder.check_function(name)  # Before its arguments, or laplace(u) would be refused for its u.
        args = [] if self.next == ")" else [self.comparison()]
        split = None
        while self.take(","):
            comma = self.tokens[self.position - 1].start()
            split = split or re.fullmatch("[0-9],[0-9]", self.text[comma - 1 : comma + 2])
            args.append(self.comparison())
        self.close()
        if split and name in ("min", "max") and len(args) > 2:
            raise Fault(f"{split[0]!r} may be one number or two. Write a decimal point, or a space after the comma.")
        try:
            return self.builder.call(name, args)
        except Fault as fault:
            raise Fault(f"{fault} {_HINTS[',']}" if split else str(fault)) from None

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected() if self.next else Fault("a bracket is never closed. Add the missing ')'.")

    def unexpected(self) -> Fault:
        if not self.next:
            return Fault(f"it ends too early, after {self.tokens[-1][0]!r}. Complete it, or take that away.")
        token = self.tokens[self.position]
        before = self.tokens[self.position - 1][0][:40] if self.position else ""
        place = f"after {self.text[: token.start()].rstrip()[-20:]!r}" if before else "at the start"
        if token[0] in _HINTS:
            hint = _HINTS[token[0]]
        elif (token.lastgroup == "number" or token[0][0] == "_") and before[-1:].isdigit():
            hint = "Write a number without spaces or separators, and a product with *."
        elif token.lastgroup or token[0] == "(":
            hint = f"A product needs a *, as in {before}*{token[0][:40]}."
        else:
            hint = "Formulas hold numbers, names, + - * / ** ^, comparisons, functions and matching brackets."
        return Fault(f"{token[0][:40]!r} is not expected {place}. {hint}")
