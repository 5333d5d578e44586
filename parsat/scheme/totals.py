"""The weighted sums of species and signals that the reactions keep, such as a + b where a turns into b.

They are found exactly, from the formulas. Beside a fast reaction, no test on numbers could tell a slow leak from none.
"""

from collections import Counter
from fractions import Fraction
from functools import lru_cache

import sympy
from sympy.polys.matrices import DomainMatrix

Weights = tuple[tuple[Fraction, ...], ...]  # As (total, column).
_MOST_TERMS = 256  # A product with more is left as it is.


@lru_cache(maxsize=256)
def kept_totals(sources: tuple[sympy.Expr, ...], excluded: frozenset[int]) -> Weights:
    """Return a basis of the sums whose sources cancel, and which hold none of the `excluded` columns."""
    terms = [_terms(source) | ({p: Fraction(1)} if p in excluded else {}) for p, source in enumerate(sources)]
    rows = [[each.get(term, Fraction(0)) for each in terms] for term in {term for each in terms for term in each}]
    reduced, pivots = _reduced([*rows, [Fraction(0)] * len(sources)])
    return tuple(
        tuple(-reduced[pivots.index(q)][free] if q in pivots else Fraction(q == free) for q in range(len(sources)))
        for free in range(len(sources))
        if free not in pivots
    )


@lru_cache(maxsize=256)
def led_by(totals: Weights, ranking: tuple[int, ...]) -> tuple[tuple[int, tuple[float, ...]], ...]:
    """Return a column and weights for each total of several: the column that comes first in `ranking` has 1."""
    reduced, pivots = _reduced([[weights[p] for p in ranking] for weights in totals])
    found = [
        (ranking[k], tuple(float(row[ranking.index(p)]) for p in sorted(ranking)))
        for k, row in zip(pivots, reduced, strict=True)
    ]
    return tuple(sorted(each for each in found if sum(map(bool, each[1])) > 1))


def _reduced(rows: list[list[Fraction]]) -> tuple[list[list[Fraction]], tuple[int, ...]]:
    """Return the reduced row echelon form, and its pivots."""
    entries = [[sympy.QQ(each.numerator, each.denominator) for each in row] for row in rows]
    matrix, pivots = DomainMatrix(entries, (len(rows), len(rows[0])), sympy.QQ).to_sparse().rref()
    return [[Fraction(int(each.p), int(each.q)) for each in row] for row in matrix.to_Matrix().tolist()], tuple(pivots)


def _terms(expr: sympy.Expr) -> dict[object, Fraction]:
    """Multiply out. A number counts as its first 15 digits, so that 0.1 + 0.2 cancels 0.3."""
    if expr.is_Number:
        return {sympy.S.One: Fraction(expr.p, expr.q) if expr.is_Rational else Fraction(f"{float(expr):.15g}")}
    found: Counter[object] = Counter()
    if expr.is_Add:
        for part in expr.args:
            found.update(_terms(part))
    elif expr.is_Mul:
        first, rest = map(_terms, expr.as_two_terms())
        if len(first) * len(rest) > _MOST_TERMS:
            return {expr: Fraction(1)}
        for term, factor in first.items():
            found.update({term * other: factor * weight for other, weight in rest.items()})  # type: ignore
    return dict(found) or {expr: Fraction(1)}  # type: ignore
