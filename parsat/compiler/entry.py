"""The way from Python into compiled code. It finds the arrays' memory, which ctypes takes far longer to do."""

from collections.abc import Sequence

_FUNCTIONS = """
declare i8* @PyTuple_GetItem(i8*, i64)
declare i64 @PyLong_AsLongLong(i8*)
declare i32 @PyObject_GetBuffer(i8*, i64*, i32)
declare void @PyBuffer_Release(i64*)

define internal double* @memory(i8* %arrays, i64 %index, i64 %bytes) noinline nounwind {{
%view = alloca i64, i32 16
%array = call i8* @PyTuple_GetItem(i8* %arrays, i64 %index)
%status = call i32 @PyObject_GetBuffer(i8* %array, i64* %view, i32 0)
%has_no_gaps = icmp eq i32 %status, 0
br i1 %has_no_gaps, label %measure, label %refuse
measure:
%start = load i64, i64* %view
%of_size = getelementptr i64, i64* %view, i64 2
%size = load i64, i64* %of_size
call void @PyBuffer_Release(i64* %view)
%is_enough = icmp sge i64 %size, %bytes
br i1 %is_enough, label %accept, label %refuse
accept:
%memory = inttoptr i64 %start to double*
ret double* %memory
refuse:
ret double* null
}}

define i32 @kernel(i8* %layout, i8* %arrays) nounwind {{
{unpack}
call void @{loops}({arguments})
ret i32 0
refuse:
ret i32 1
}}
"""


def entry(loops: str, counts: int, sizes: Sequence[int]) -> str:
    """Return the function `kernel`(a tuple of integers, a tuple of arrays), which passes their items on to `loops`.

    The first integer is the length of a row. `sizes` has the rows of each array, or minus its numbers. If one is too
    small or has gaps, the function returns 1 instead, so that compiled code stays within it.
    """
    lines = []
    for k in range(counts):
        lines += [
            f"%item{k} = call i8* @PyTuple_GetItem(i8* %layout, i64 {k})",
            f"%count{k} = call i64 @PyLong_AsLongLong(i8* %item{k})",
        ]
    for k, size in enumerate(sizes):
        lines += [
            f"%bytes{k} = mul i64 {'%count0' if size > 0 else 1}, {8 * abs(size)}",
            f"%array{k} = call double* @memory(i8* %arrays, i64 {k}, i64 %bytes{k})",
            f"%missing{k} = icmp eq double* %array{k}, null",
            f"br i1 %missing{k}, label %refuse, label %found{k}",
            f"found{k}:",
        ]
    arguments = [*(f"i64 %count{k}" for k in range(counts)), *(f"double* %array{k}" for k in range(len(sizes)))]
    return _FUNCTIONS.format(unpack="\n".join(lines), loops=loops, arguments=", ".join(arguments))
