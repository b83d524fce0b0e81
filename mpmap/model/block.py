"""A block of columns of the linear model.

A block says only what its columns are for one stream, and which streams share their amplitudes.
`LinearModel` turns that into products, which serve to solve for the block, to filter it out, or to
test whether the data need it.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from mpmap.binning.products import Rows
from mpmap.tod.streams import Stream
from mpmap.tod.view import TOD

Scope = Literal["stream", "observation", "detector", "run"]
"""Who shares an amplitude: nobody, one observation's streams, one detector's, or all of them."""
Sharing = Scope | Callable[[Stream], tuple[str, str]]
"""A scope, or a function of a stream: streams with the same key then share their amplitudes."""


class Columns(NamedTuple):
    """A block's columns for one stream, as a banded matrix."""

    rows: Rows
    size: int
    """The number of columns, and so of amplitudes."""


class Block(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def scope(self) -> Sharing: ...

    def columns(self, tod: TOD) -> Columns:
        """The stream's columns, finite even at flagged samples. Bad input is an InputError."""


def owner(scope: Sharing, stream: Stream) -> tuple[str | None, str | None]:
    """The observation and the detector that own a stream's amplitudes; None stands for all."""
    if callable(scope):
        return scope(stream)
    return (
        stream.chunk.observation if scope in ("stream", "observation") else None,
        stream.detector if scope in ("stream", "detector") else None,
    )
