"""What the templates of a scan have in common: most detectors of a chunk share their columns."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from mpmap.model.block import Columns, Scope
from mpmap.tod.view import TOD

T = TypeVar("T")


@dataclass(frozen=True)
class BuiltIn:
    """A block of which each stream has its own amplitudes. The options decide its columns."""

    name: str
    function: Callable[[TOD], Columns]

    @property
    def scope(self) -> Scope:
        return "stream"

    def columns(self, tod: TOD) -> Columns:
        return self.function(tod)

    def fingerprint(self) -> str:
        return self.name


class Remembered(Generic[T]):
    """A function of arrays and numbers, which is called again only if they have changed.

    Each thread has its own last result. Callers must not change it, nor the arrays.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function, self._last = function, threading.local()

    def __call__(self, *arguments: Any) -> T:
        last = getattr(self._last, "call", None)
        if last is None or not all(map(_is_same, arguments, last[0])):
            last = self._last.call = arguments, self._function(*arguments)
        return last[1]


def _is_same(one: Any, other: Any) -> bool:
    if one is other or np.array_equal(one, other):
        return True
    return one is not None and other is not None and np.array_equal(one, other, equal_nan=True)
