"""An allocator for NumPy (its NEP 49) that lets a Python function place the large arrays.

NumPy allocates and frees where Python must not run, as while an exception unwinds. So the four
functions that it calls are compiled. They pass nearly every request on to NumPy's own allocator,
and share a table of integers with Python, whose slots are named below.
"""

import ctypes
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mpmap._core.compiled import c_function, inline
from mpmap._core.storage.scratch import GRANULE

_CONTEXT, _MALLOC, _CALLOC, _REALLOC, _FREE = range(5)  # NumPy's own allocator
_PLACE, _CREDIT, _FIRST, _END, _FREED = range(5, 10)
_SET_HANDLER, _DEFAULT_HANDLER = 304, 306  # places in NumPy's C interface, which never change
_CAPSULE = b"mem_handler"
_WORD, _BYTE = ir.IntType(64), ir.IntType(8)
_Table = types.CPointer(types.int64)
_Place = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3, ctypes.POINTER(ctypes.c_int64))
_operation: Callable[[Any], Callable[..., Any]] = intrinsic


def _emit_call(builder: Any, address: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(_WORD, [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


@_operation
def _call(_: Any, address: Any, a: Any, b: Any, c: Any) -> Any:
    """The C function at `address`. One that takes fewer than three integers ignores the rest."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _emit_call(builder, values[0], list(values[1:]))

    return types.int64(*[types.int64] * 4), emit


@_operation
def _ask(_: Any, address: Any, size: Any, zeroed: Any, old: Any) -> Any:
    """Python's answer, which is 0 if an exception has kept it from giving one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        answer = cgutils.alloca_once_value(builder, _WORD(0))
        _emit_call(builder, values[0], [*values[1:], answer])
        return builder.load(answer)

    return types.int64(*[types.int64] * 4), emit


@_operation
def _set_byte(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(_BYTE(1), builder.inttoptr(values[0], _BYTE.as_pointer()))

    return types.void(types.int64), emit


@inline
def _placed(table: Any, size: int, zeroed: int) -> int:
    if size < GRANULE:
        return 0
    table[_CREDIT] -= size
    return 0 if table[_CREDIT] > 0 else _ask(table[_PLACE], size, zeroed, 0)


def _malloc(table: Any, size: int) -> int:
    address = _placed(table, size, 0)
    return address if address else _call(table[_MALLOC], table[_CONTEXT], size, 0)


def _calloc(table: Any, count: int, size: int) -> int:
    address = _placed(table, count * size, 1)
    return address if address else _call(table[_CALLOC], table[_CONTEXT], count, size)


def _realloc(table: Any, old: int, size: int) -> int:
    if table[_FIRST] <= old < table[_END]:
        return _ask(table[_PLACE], size, 0, old)
    table[_CREDIT] -= size
    return _call(table[_REALLOC], table[_CONTEXT], old, size)


def _free(table: Any, address: int, size: int) -> int:
    if table[_FIRST] <= address < table[_END]:
        _set_byte(table[_FREED] + (address - table[_FIRST]) // GRANULE)
    else:
        _call(table[_FREE], table[_CONTEXT], address, size)
    return 0


_FUNCTIONS = [
    c_function(function, types.int64(_Table, *[types.int64] * numbers))
    for function, numbers in ((_malloc, 1), (_calloc, 2), (_realloc, 2), (_free, 2))
]


class _Handler(ctypes.Structure):
    """NumPy's PyDataMem_Handler."""

    _fields_ = (
        ("name", ctypes.c_char * 127),
        ("version", ctypes.c_uint8),
        ("functions", ctypes.c_int64 * 5),
    )


def _python(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


@functools.cache
def _numpy() -> tuple[Callable[[object], object], _Handler]:
    """The function that exchanges the handler of the present context, and the default handler."""
    inside = _python("PyCapsule_GetPointer", ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    capsule = np._core.multiarray._ARRAY_API  # type: ignore[attr-defined]
    interface = ctypes.cast(inside(capsule, None), ctypes.POINTER(ctypes.c_void_p))
    default = ctypes.py_object.from_address(interface[_DEFAULT_HANDLER]).value
    exchange = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(interface[_SET_HANDLER])
    return exchange, _Handler.from_address(inside(default, _CAPSULE))


class Allocator:
    """It lasts as long as the process, since any array that it has made calls it when freed.

    `place(size, zeroed, old)` returns an address for an array of so many bytes, or 0 to have it in
    memory. It is asked once the credit is spent, and to resize the array that it put at `old`.
    """

    def __init__(self, place: Callable[[int, bool, int], int]) -> None:
        def answer(size: int, zeroed: int, old: int, address: Any) -> None:
            address[0] = place(size, bool(zeroed), old)

        self._place, self._table = _Place(answer), (ctypes.c_int64 * (_FREED + 1))()
        self._table[:_PLACE] = _numpy()[1].functions[:]
        self._table[_PLACE] = ctypes.cast(self._place, ctypes.c_void_p).value or 0
        self._kept = _FUNCTIONS, _CAPSULE
        addresses = ctypes.addressof(self._table), *(one().address for one in _FUNCTIONS)
        self._handler = _Handler(b"mpmap", 1, addresses)
        wrap = _python("PyCapsule_New", ctypes.py_object, *[ctypes.c_void_p] * 3)
        self._capsule = wrap(ctypes.addressof(self._handler), _CAPSULE, None)
        _python("Py_IncRef", None, ctypes.py_object)(self)

    def allow(self, size: float) -> None:
        """Set the credit: the bytes that may be allocated in memory without asking."""
        self._table[_CREDIT] = int(size)

    def watch(self, first: int, end: int, freed: int) -> None:
        """Placed arrays lie from `first` to `end`. Freeing one sets its granule's `freed` byte."""
        self._table[_END] = 0  # other threads must never see a range that is half changed
        self._table[_FIRST], self._table[_FREED] = first, freed
        self._table[_END] = end

    @contextmanager
    def installed(self) -> Iterator[None]:
        """For this thread, and for those that copy its context."""
        exchange = _numpy()[0]
        earlier = exchange(self._capsule)
        try:
            yield
        finally:
            exchange(earlier)
