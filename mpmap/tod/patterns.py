"""The patterns that pick detectors: by name, as "w1_*", or by property, as "band=f090&pwv<2"."""

import functools
import operator
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase

from mpmap.errors import suggestion
from mpmap.tod.properties import Value, property_at, property_names, spelt
from mpmap.tod.source import Header

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"([^=<>]+)(==?|[<>]=?)(.*)", re.DOTALL)


def detector_of(name: str) -> str:
    """The detector that a demodulated stream of this name comes from; any other name as it is."""
    return re.sub(r":(dsT|demodQ|demodU)$|^demod(0|4r|4i)_", "", name)


def matches(name: str, patterns: Iterable[str]) -> bool:
    """A detector's name stands for its demodulated streams too."""
    names = name, detector_of(name)
    return any(n == pattern or fnmatchcase(n, pattern) for pattern in patterns for n in names)


def picks(header: Header, row: int, patterns: Iterable[str]) -> bool:
    """Whether any of the `patterns` fits the name or the properties of the detector in a `row`."""
    return any(
        matches(header.detectors[row], [pattern])
        or (bool(terms := _conditions(pattern)) and all(_holds(header, row, *t) for t in terms))
        for pattern in patterns
    )


def is_meaningful(header: Header, pattern: str) -> bool:
    """Whether a pattern picks some detector, or is a limit on a number that the source has."""
    rows, terms = range(len(header.detectors)), _conditions(pattern)
    is_limit = len(terms) == 1 and terms[0][1] in _COMPARISONS and _number(terms[0][2]) is not None
    if is_limit and any(isinstance(property_at(header, row, terms[0][0]), float) for row in rows):
        return True
    return any(picks(header, row, [pattern]) for row in rows) or any(
        matches(name, [pattern]) for name, _ in header.left_out
    )


def unmatched(pattern: str, header: Header) -> str:
    """The message for a pattern that picks nothing, with a hint from one source's `header`."""
    if not (terms := _conditions(pattern)):
        return f"no detector is named '{pattern}'; mpmap info lists their names"
    hint = "mpmap info lists their properties"
    for name, sign, wanted in terms:
        rows = range(len(header.detectors))
        values = {spelt(v) for row in rows if (v := property_at(header, row, name)) is not None}
        if name not in property_names(header):
            hint = f"'{name}' is no property; {suggestion(name, property_names(header))}"
        elif values and sign not in _COMPARISONS and wanted not in values:
            hint = suggestion(wanted, sorted(values))
    return f"no detector has '{pattern}'; {hint}"


@functools.lru_cache(maxsize=1024)
def _conditions(pattern: str) -> tuple[tuple[str, str, str], ...]:
    """The property, sign and value of each condition; none if the pattern is only a name."""
    found = [_CONDITION.fullmatch(term) for term in pattern.split("&")]
    terms = tuple((m[1].strip(), m[2], m[3].strip()) for m in found if m)
    return terms if len(terms) == len(found) else ()


def _holds(header: Header, row: int, name: str, sign: str, wanted: str) -> bool:
    value: Value | None = property_at(header, row, name)
    if isinstance(value, str):
        return sign not in _COMPARISONS and (value == wanted or fnmatchcase(value, wanted))
    if wanted == "*" and sign not in _COMPARISONS:
        return value is not None
    limit = _number(wanted)
    compare = _COMPARISONS.get(sign, operator.eq)
    return value is not None and limit is not None and bool(compare(value, limit))


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
