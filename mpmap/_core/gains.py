"""The option `gains` in a form that can be compared, sent and recorded."""

import math
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from mpmap.errors import InputError, suggestion

WORDS = ("none", "fit")


class Gain(NamedTuple):
    """What a detector records for a unit of sky. Its samples are divided by this."""

    detector: str
    gain: float
    """0 leaves the detector out."""
    observation: str | None = None
    """None makes this the gain in every observation that has no row of its own."""
    start: float | None = None
    """In seconds, like `stop`. None sets no limit."""
    stop: float | None = None
    error: float | None = None
    source: str | None = None
    """Of a fitted gain: "atmosphere", "sky", "both", or "none" if it could not be measured."""


def plain_gains(given: Any) -> str | tuple[Gain, ...]:
    """One of `WORDS`, a path, or rows, which may be given as a dictionary by detector."""
    if given is None:
        return "none"
    if isinstance(given, str) and given.strip().lower() in WORDS:
        return given.strip().lower()
    if isinstance(given, str | os.PathLike):
        if not (path := str(os.fspath(given))):
            raise InputError("option 'gains' is empty")
        return os.path.join(".", path) if path.strip().lower() in WORDS else path
    if isinstance(given, Mapping):
        given = [{"detector": name, "gain": gain} for name, gain in given.items()]
    rows = list(given) if isinstance(given, Iterable) else []
    if not rows or not all(isinstance(row, Gain | Mapping) for row in rows):
        raise InputError(
            "option 'gains' must be none, fit, a file, a dictionary of gains by detector, or rows "
            "such as a result's gains"
        )
    try:
        return tuple(checked_gain(r._asdict() if isinstance(r, Gain) else r) for r in rows)
    except InputError as error:
        raise InputError(f"option 'gains': {error}") from None


def checked_gain(cells: Mapping[str, Any]) -> Gain:
    """A Gain from values or text by column. None and "" count as absent."""
    for key in cells:
        if key not in Gain._fields:
            raise InputError(f"unknown column '{key}'; {suggestion(str(key), Gain._fields)}")
    values = {k: v for k, v in cells.items() if not (v is None or (isinstance(v, str) and not v))}
    for key in ("detector", "gain"):
        if key not in values:
            raise InputError(f"a row has no {key}")
    texts: dict[str, str]
    texts = {k: str(values.pop(k)) for k in ("detector", "observation", "source") if k in values}
    fields: dict[str, Any] = {k: _number(v, k, texts["detector"]) for k, v in values.items()}
    fields.update(texts)
    row = Gain(**fields)
    if row.start is not None and row.stop is not None and row.start >= row.stop:
        raise InputError(f"the start of detector {row.detector} must come before its stop")
    return row


def _number(value: Any, column: str, detector: str) -> float:
    try:
        number = float(value) if not getattr(value, "shape", ()) else math.nan
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(
            f"the {column} of detector {detector} must be a finite number, not {value!r}"
        )
    return number
