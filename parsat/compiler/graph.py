"""Arithmetic on a cell and its neighbours, recorded as a graph, with derivatives by the chain rule.

A function that is written for numbers builds its graph when it is given `Node`s. Equal nodes are one object, so a
part that recurs is worked out once. Unlike SymPy, this never regroups a sum, which would change its round-off.
"""

import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, Union
from weakref import WeakValueDictionary

import sympy

from parsat.formula.evaluation import derivative

Value = Union["Node", float]
_known: WeakValueDictionary[tuple[Any, ...], "Node"] = WeakValueDictionary()
_FOLDED = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul}


class Node:
    """The operation `name` on `inputs`. `detail` is a constant's value, an array's row, and the like.

    `depth` counts the nested steps to a neighbour, and is -1 for what is the same in all cells.
    """

    __slots__ = ("__weakref__", "depth", "detail", "inputs", "name")
    name: str
    detail: Any
    inputs: tuple["Node", ...]
    depth: int

    def __add__(self, other: Value) -> "Node":
        return self if node(other) is ZERO else node(other) if self is ZERO else apply("add", self, other)

    def __sub__(self, other: Value) -> "Node":
        return self if node(other) is ZERO else -node(other) if self is ZERO else apply("subtract", self, other)

    def __mul__(self, other: Value) -> "Node":
        if ZERO in (self, other := node(other)):
            return ZERO
        return self if other is ONE else other if self is ONE else apply("multiply", self, other)

    def __truediv__(self, other: Value) -> "Node":
        return self if self is ZERO or node(other) is ONE else apply("divide", self, other)

    def __rsub__(self, other: float) -> "Node":
        return node(other) - self

    def __rtruediv__(self, other: float) -> "Node":
        return node(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Node":
        return node(-self.detail) if self.name == "constant" else apply("negate", self)

    def __abs__(self) -> "Node":
        return self if self is ZERO else apply("absolute", self)

    def __lt__(self, other: Value) -> "Node":
        return apply("less", self, other)

    def __gt__(self, other: Value) -> "Node":
        return apply("less", other, self)

    def __and__(self, other: "Node") -> "Node":
        return apply("and", self, other)

    def __or__(self, other: "Node") -> "Node":
        return apply("or", self, other)

    def __bool__(self) -> bool:
        raise TypeError("A node has no value yet. Use where().")


def apply(name: str, *values: Value, detail: Any = None) -> Node:
    inputs = tuple(map(node, values))
    if name in _FOLDED and all(each.name == "constant" for each in inputs):
        return node(_FOLDED[name](*(each.detail for each in inputs)))
    if (found := _known.get(key := (name, detail, inputs))) is None:
        found = _known[key] = Node()
        found.name, found.detail, found.inputs = key
        found.depth = 0 if name == "row" else max((each.depth for each in inputs), default=-1) + (name == "neighbour")
    return found


def node(value: Value) -> Node:
    return value if isinstance(value, Node) else apply("constant", detail=float(value) + 0.0)


ZERO, ONE = node(0), node(1)


def rows(array: str, count: int) -> list[Node]:
    """Return the rows of an array that has the shape (row, cell)."""
    return [apply("row", detail=(array, index)) for index in range(count)]


def numbers(array: str, count: int) -> list[Node]:
    """Return the entries of an array of numbers that all cells share."""
    return [apply("number", detail=(array, index)) for index in range(count)]


def neighbour(value: Node, axis: int, steps: int = 1) -> Node:
    """Return a value in the cell that many steps along an axis."""
    return value if value.depth < 0 else apply("neighbour", value, detail=(axis, steps))


def where(condition: Node, then: Value, otherwise: Value) -> Node:
    return node(then) if node(then) is node(otherwise) else apply("where", condition, then, otherwise)


def larger(first: Value, second: Value) -> Node:
    """At a tie the slopes are the first's, and so is a NaN."""
    return where(node(first) < second, second, first)


def smaller(first: Value, second: Value) -> Node:
    return where(node(first) > second, second, first)


def summed(values: Iterable[Value]) -> Node:
    return reduce(operator.add, values, ZERO)


def formula(expr: sympy.Expr, values: Mapping[sympy.Symbol, Node]) -> Node:
    """Return a user's formula of these values."""
    if expr.is_Number or expr.is_Symbol:
        return values[expr] if expr.is_Symbol else node(float(expr))
    symbols = tuple(sorted(expr.free_symbols, key=lambda symbol: symbol.name))
    return apply("formula", *(values[symbol] for symbol in symbols), detail=(expr, symbols))


def like(value: Node, model: Value, exact: bool = True) -> Node:
    """Return `value`, but with the slopes of `model`. If that is not `exact`, only a matrix has those."""
    return value if value is model else apply("like", value, model, detail=exact)


class Slopes:
    """Forward differentiation, which forms only the slopes that are not 0.

    `seeds` gives each variable's slopes by key. For a `matrix` a key is (column, steps to the neighbour that has it).
    """

    def __init__(self, seeds: Mapping[Node, dict[Any, Node]], matrix: bool = False) -> None:
        self._found, self._matrix = dict(seeds), matrix

    def __call__(self, value: Node) -> dict[Any, Node]:
        for each in ordered([value], self._found):
            self._found[each] = {key: slope for key, slope in self._rule(each).items() if slope is not ZERO}
        return self._found[value]

    def _rule(self, value: Node) -> dict[Any, Node]:
        name, inputs, slopes = value.name, value.inputs, [self._found[each] for each in value.inputs]
        if name == "like":
            own, of_model = slopes
            return of_model if value.detail or self._matrix else own
        if name == "neighbour":
            axis, steps = value.detail
            moved = {key: neighbour(slope, axis, steps) for key, slope in slopes[0].items()}
            return {(column, away + steps): slope for (column, away), slope in moved.items()} if self._matrix else moved
        if name in ("less", "and", "or", "undefined"):
            return {}
        keys = dict.fromkeys(key for each in slopes for key in each)
        if name == "formula":
            expr, symbols = value.detail
            values = dict(zip(symbols, inputs, strict=True))
            parts = [(formula(derivative(expr, s), values), by) for s, by in zip(symbols, slopes, strict=True) if by]
            return {key: summed(partial * by[key] for partial, by in parts if key in by) for key in keys}
        return {key: _RULES[name](value, *inputs, *(each.get(key, ZERO) for each in slopes)) for key in keys}


# Each takes the result, the inputs, and the inputs' slopes.
_RULES: dict[str, Any] = {
    "add": lambda _, a, b, da, db: da + db,
    "subtract": lambda _, a, b, da, db: da - db,
    "multiply": lambda _, a, b, da, db: da * b + a * db,
    "divide": lambda result, a, b, da, db: (da - result * db) * (1 / b),
    "negate": lambda _, a, da: -da,
    "absolute": lambda _, a, da: where(a < 0, -da, where(a > 0, da, 0)),
    "where": lambda _, condition, a, b, __, da, db: where(condition, da, db),
    "log": lambda _, a, da: da / a,
}


def ordered(values: Iterable[Node], done: Mapping[Node, Any]) -> list[Node]:
    """Return the nodes behind `values` that are not `done`, each after its inputs. Long sums forbid recursion."""
    found: dict[Node, None] = {}
    pending = [(value, False) for value in values][::-1]
    while pending:
        value, ready = pending.pop()
        if ready:
            found[value] = None
        elif value not in done and value not in found:
            pending += [(value, True), *((each, False) for each in reversed(value.inputs))]
    return list(found)


def substituted(values: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Return the same values with some of their parts replaced."""
    found = dict(replacements)
    for value in ordered(values, found):
        found[value] = apply(value.name, *(found[each] for each in value.inputs), detail=value.detail)
    return [found[value] for value in values]
