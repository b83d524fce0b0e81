"""The record of one fitted amplitude."""

from collections.abc import Iterable
from typing import NamedTuple


class Fitted(NamedTuple):
    """One amplitude of a template, or one fitted property of the instrument."""

    parameter: str
    """The name of the template, or of what `fit` or `fit_maps` asked for."""
    detector: str | None
    """None if all detectors share it."""
    observation: str | None
    """None if all observations share it."""
    start: float
    """In seconds: the start of the first chunk that it applies to."""
    stop: float
    """In seconds: the end of the last chunk that it applies to."""
    index: int  # type: ignore[assignment]  # it hides tuple.index
    """The number of the template's column."""
    value: float
    error: float
    """One standard deviation. It is infinite if the data say nothing of the value."""


def in_time_order(rows: Iterable[Fitted]) -> tuple[Fitted, ...]:
    def key(row: Fitted) -> tuple[float, str, str, str, int]:
        return row.start, row.parameter, row.observation or "", row.detector or "", row.index

    return tuple(sorted(rows, key=key))
