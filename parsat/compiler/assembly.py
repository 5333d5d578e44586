"""Writes a graph as LLVM's assembly language: loops over rows of cells, with vector instructions.

A value that a neighbour needs is stored by one loop and read by the next. So a finite-volume scheme falls by itself
into a loop over cells, which takes each logarithm once, a loop over faces, and one that adds up the fluxes.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from parsat.compiler.graph import Node, ordered

AXES = 3
OUT, TALLIES, SCRATCH = "out", "tallies", "scratch"
_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv", "less": "fcmp olt"}
_INTRINSICS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor"}
_FUNCTION = """
declare i8* @malloc(i64)
declare void @free(i8*)
declare i8* @memmove(i8*, i8*, i64)
define internal void @{name}({arguments}) nounwind {{
begin:
%lead = add i64 %stride0, {lanes}
%eight = mul i64 %lead, 8
%chunk = add i64 %eight, 2048
%leads = mul i64 %lead, {leads}
%kept = add i64 %leads, {lanes}
%width = add i64 %chunk, %kept
%bytes = mul i64 %width, {row_bytes}
%memory = call i8* @malloc(i64 %bytes)
%scratch = bitcast i8* %memory to double*
%moved = mul i64 %chunk, 8
%overlap = mul i64 %kept, 8
{entry}
br label %turn
turn:
%done = phi i64 [0, %begin], [%front, %slide]
%front = add i64 %done, %chunk
%origin = sub i64 %done, %lead
{loops}
%more = icmp slt i64 %front, %length
br i1 %more, label %slide, label %finish
slide:
{slide}
br label %turn
finish:
call void @free(i8* %memory)
{end}
"""
Place = tuple[str, int]  # An array's name, and a row.


class _Task(NamedTuple):
    kind: Literal["store", "sum", "maximum"]
    place: Place
    value: Node


class Assembly:
    """The function `name`(length, a stride for each axis, *arrays), whose arrays are those in `sizes`.

    The first stride is the longest. The function finds room for SCRATCH by itself.

    `linked` gives the name of a function's code for `lanes` numbers, or else of that for one.

    Attributes:
        sizes: By name, how many rows an array must have, or minus how many numbers.
    """

    def __init__(
        self,
        rows: Mapping[int, Node],
        sums: Sequence[Node],
        maxima: Sequence[Node],
        lanes: int,
        linked: Callable[[str], tuple[str, bool]],
    ) -> None:
        self._lanes, self._linked, self._type = lanes, linked, f"<{lanes} x double>"
        self._count, self._entry, self._declared = 0, list[str](), set[str]()
        self._shared: dict[Any, str] = {}  # What is worked out before the loops.
        self.sizes: dict[str, int] = {TALLIES: -len(sums) - len(maxima), OUT: 0, SCRATCH: 0}
        stores = [((OUT, k), value) for k, value in rows.items()]
        every = ordered([*(value for _, value in stores), *sums, *maxima], {})
        needed = dict.fromkeys(each.inputs[0] for each in every if each.name == "neighbour")
        self._homes = {value: (SCRATCH, k) for k, value in enumerate(v for v in needed if v.name != "row")}
        tasks = [_Task("store", home, value) for value, home in self._homes.items()]
        tasks += [_Task("store", place, value) for place, value in stores]
        tasks += [_Task("sum", (TALLIES, k), value) for k, value in enumerate(sums)]
        tasks += [_Task("maximum", (TALLIES, k), value) for k, value in enumerate(maxima, len(sums))]
        loops, deepest = defaultdict(list), max((task.value.depth for task in tasks), default=0)
        for task in tasks:
            # A result that looks back would keep an earlier loop from the first ghost cells, so it waits for the last.
            waits = task.place[0] != SCRATCH and task.value.depth > 0
            loops[deepest if waits else max(task.value.depth, 0)].append(task)
        self._deepest, self._after = max(deepest, 0), list[str]()
        self._body = [line for depth in sorted(loops) for line in self._loop(depth, loops[depth])]

    def text(self, name: str) -> str:
        """The loops take turns, a chunk of cells at a time, so that what one stores is still in the cache for the next.

        Each keeps a `lead` on the next. The stored rows are a window that starts at `origin`, and slides along.
        """
        counts = ["i64 %length", *(f"i64 %stride{axis}" for axis in range(AXES))]
        arrays = [f"double* noalias %{array}" for array in self.sizes if array != SCRATCH]
        slide = [
            f"%to{k} = getelementptr i8, i8* %memory, i64 %at{k}\n%from{k} = getelementptr i8, i8* %to{k}, i64 %moved\n"
            f"call i8* @memmove(i8* %to{k}, i8* %from{k}, i64 %overlap)"
            for k in range(self.sizes[SCRATCH])
        ]
        return _FUNCTION.format(
            name=name,
            arguments=", ".join([*counts, *arrays]),
            lanes=self._lanes,
            leads=self._deepest + 1,
            row_bytes=8 * self.sizes[SCRATCH],
            entry="\n".join([*(f"%at{k} = mul i64 %width, {8 * k}" for k in range(len(slide))), *self._entry]),
            loops="\n".join(self._body),
            slide="\n".join(slide),
            end="\n".join([*self._after, "ret void", "}", *sorted(self._declared)]),
        )

    def _loop(self, depth: int, tasks: list[_Task]) -> list[str]:
        """It runs over as many whole vectors as have all their neighbours within the row."""
        vector, i = self._type, f"%i{depth}"
        # What leads into the loop, its carried values, its body, and what follows it.
        start, head, end, tail = list[str](), list[str](), list[str](), self._after
        # An empty instruction hides the index from LLVM's strength reduction, which would take most of its time.
        body = [f'{i}cell = call i64 asm "", "=r,0"(i64 {i})', f"{i}slid = sub i64 {i}cell, %origin"]
        offsets, values = set[tuple[int, int]](), dict[Node, str]()

        def address(place: Place, shift: tuple[int, int] = (0, 0)) -> str:
            offsets.add(shift)
            index = i + ("slid" if place[0] == SCRATCH else "cell")
            cell = self._emit(body, f"getelementptr double, double* {self._row(place, shift)}, i64 {index}")
            return f"{vector}* {self._emit(body, f'bitcast double* {cell} to {vector}*')}, align 8"

        def get(value: Node) -> str:
            """Return the register with a value, after loading or working out whatever it still lacks."""
            pending = [value]
            while pending:
                top, place = pending[-1], None
                if top.name == "neighbour" or top.name == "row" or (top in self._homes and top.depth < depth):
                    source = top.inputs[0] if top.name == "neighbour" else top
                    place = source.detail if source.name == "row" else self._homes[source]
                if top in values or top in self._shared:
                    pending.pop()
                elif place:
                    shift = top.detail if top.name == "neighbour" else (0, 0)
                    values[top] = self._emit(body, f"load {vector}, {address(place, shift)}")
                elif missing := [each for each in top.inputs if each not in values and each not in self._shared]:
                    pending += missing[::-1]
                else:
                    lines, found = (self._entry, self._shared) if top.depth < 0 else (body, values)
                    found[top] = self._operate(lines, top, [values.get(e) or self._shared[e] for e in top.inputs])
            return values.get(value) or self._shared[value]

        def carried(name: str, first: str, kind: str = vector) -> None:
            """Between its turns, a loop keeps such a value on the stack."""
            self._entry.extend([f"{name}home = alloca {kind}", f"store {kind} {first}, {kind}* {name}home"])
            start.append(f"{name}first = load {kind}, {kind}* {name}home")
            head.append(f"{name} = phi {kind} [{name}first, %start{depth}], [{name}next, %body{depth}]")
            end.append(f"store {kind} {name}, {kind}* {name}home")

        for kind, place, value in tasks:
            result, tally, lost = get(value), f"%tally{place[1]}", f"%lost{place[1]}"
            if kind == "store":
                body.append(f"store {vector} {result}, {address(place)}")
                continue
            if kind == "sum":  # With Kahan's compensation, since a mass must not drift by more than round-off.
                carried(tally, "zeroinitializer")
                carried(lost, "zeroinitializer")
                part = self._emit(body, f"fsub {vector} {result}, {lost}")
                body.append(f"{tally}next = fadd {vector} {tally}, {part}")
                gained = self._emit(body, f"fsub {vector} {tally}next, {tally}")
                body.append(f"{lost}next = fsub {vector} {gained}, {part}")
                whole = self._call(tail, "llvm.vector.reduce.fadd", "double", [("double", "0.0"), (vector, tally)])
            else:
                carried(tally, self._constant(float("-inf")))
                above = self._emit(body, f"fcmp ogt {vector} {result}, {tally}")
                body.append(f"{tally}next = select <{self._lanes} x i1> {above}, {vector} {result}, {vector} {tally}")
                whole = self._call(tail, "llvm.vector.reduce.fmax", "double", [(vector, tally)])
            tail.append(f"store double {whole}, double* {self._number(place)}")

        behind, ahead = (self._reach(offsets, sign) for sign in (-1, 1))
        last = self._emit(self._entry, f"sub i64 {self._emit(self._entry, f'sub i64 %length, {ahead}')}, {self._lanes}")
        carried(i, behind, "i64")
        lead = self._emit(self._entry, f"mul i64 %lead, {self._deepest - depth}")
        limit = self._emit(start, f"add i64 %front, {lead}")
        sooner = self._emit(start, f"icmp slt i64 {limit}, {last}")
        last = self._emit(start, f"select i1 {sooner}, i64 {limit}, i64 {last}")
        return [
            f"br label %start{depth}",
            f"start{depth}:",
            *start,
            f"br label %head{depth}",
            f"head{depth}:",
            *head,
            f"{i}fits = icmp sle i64 {i}, {last}",
            f"br i1 {i}fits, label %body{depth}, label %end{depth}",
            f"body{depth}:",
            *body,
            f"{i}next = add i64 {i}, {self._lanes}",
            f"br label %head{depth}",
            f"end{depth}:",
            *end,
        ]

    def _operate(self, lines: list[str], value: Node, inputs: list[str]) -> str:
        name, vector, mask = value.name, self._type, f"<{self._lanes} x i1>"
        if name == "constant":
            return self._constant(value.detail)
        if name == "number":
            number = self._emit(lines, f"load double, double* {self._number(value.detail)}")
            first = self._emit(lines, f"insertelement {vector} undef, double {number}, i32 0")
            to_all_lanes = f"<{self._lanes} x i32> zeroinitializer"
            return self._emit(lines, f"shufflevector {vector} {first}, {vector} undef, {to_all_lanes}")
        if name in _INSTRUCTIONS or name in ("and", "or"):
            head = f"{_INSTRUCTIONS[name]} {vector}" if name in _INSTRUCTIONS else f"{name} {mask}"
            return self._emit(lines, f"{head} {', '.join(inputs)}")
        if name == "where":
            return self._emit(lines, f"select {mask} {inputs[0]}, {vector} {inputs[1]}, {vector} {inputs[2]}")
        if name == "negate":
            return self._emit(lines, f"fneg {vector} {inputs[0]}")
        if name == "undefined":
            return self._emit(lines, f"fcmp uno {vector} {inputs[0]}, {inputs[0]}")
        symbol, is_vector = (f"llvm.{_INTRINSICS[name]}", True) if name in _INTRINSICS else self._linked(name)
        if is_vector:
            return self._call(lines, symbol, vector, [(vector, each) for each in inputs])
        result = "undef"
        for lane in range(self._lanes):
            parts = [("double", self._emit(lines, f"extractelement {vector} {each}, i32 {lane}")) for each in inputs]
            one = self._call(lines, symbol, "double", [*parts, ("i32", "0")])  # Cython's need that; C's ignore it.
            result = self._emit(lines, f"insertelement {vector} {result}, double {one}, i32 {lane}")
        return result

    def _call(self, lines: list[str], symbol: str, kind: str, arguments: list[tuple[str, str]]) -> str:
        symbol += f".v{self._lanes}f64" * symbol.startswith("llvm.")
        self._declared.add(f"declare {kind} @{symbol}({', '.join(each for each, _ in arguments)})")
        return self._emit(lines, f"call {kind} @{symbol}({', '.join(map(' '.join, arguments))})")

    def _emit(self, lines: list[str], instruction: str) -> str:
        self._count += 1
        lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def _constant(self, value: float) -> str:
        return "<" + ", ".join([f"double 0x{struct.pack('>d', value).hex().upper()}"] * self._lanes) + ">"

    def _number(self, place: Place) -> str:
        self.sizes[place[0]] = min(self.sizes.get(place[0], 0), -1 - place[1])
        return self._emit(self._entry, f"getelementptr double, double* %{place[0]}, i64 {place[1]}")

    def _row(self, place: Place, shift: tuple[int, int]) -> str:
        if (place, shift) not in self._shared:
            (array, row), (axis, steps), entry = place, shift, self._entry
            self.sizes[array] = max(self.sizes.get(array, 0), row + 1)
            start = self._emit(entry, f"mul i64 %{'width' if array == SCRATCH else 'length'}, {row}")
            aside = self._emit(entry, f"mul i64 %stride{axis}, {steps}")
            offset = self._emit(entry, f"add i64 {start}, {aside}")
            self._shared[place, shift] = self._emit(entry, f"getelementptr double, double* %{array}, i64 {offset}")
        return self._shared[place, shift]

    def _reach(self, offsets: set[tuple[int, int]], sign: int) -> str:
        """Return how far the farthest neighbour lies in one direction."""
        result = "0"
        for axis, steps in sorted(offset for offset in offsets if sign * offset[1] > 0):
            far = self._emit(self._entry, f"mul i64 %stride{axis}, {abs(steps)}")
            farther = self._emit(self._entry, f"icmp sgt i64 {far}, {result}")
            result = self._emit(self._entry, f"select i1 {farther}, i64 {far}, i64 {result}")
        return result
