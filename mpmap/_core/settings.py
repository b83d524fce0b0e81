"""Frozen dataclasses of settings, filled from keywords, flags or TOML tables and checked.

Keys and choices match in any letter case, and `-` stands for `_` in keys.
"""

import dataclasses
import math
import numbers
import operator
import os
import types
from collections.abc import Mapping
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from mpmap.errors import InputError, suggestion

T = TypeVar("T")

_BOUNDS = {
    "above": operator.gt,
    "below": operator.lt,
    "at_least": operator.ge,
    "at_most": operator.le,
}


def setting(default: Any, text: str, metavar: str | None = None, **bounds: float) -> Any:
    """A field with its help text and any of the bounds above, below, at_least and at_most."""
    return dataclasses.field(
        default=default, metadata={"help": text, "metavar": metavar, "bounds": bounds}
    )


def normalise_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """`table` with lower-case keys and underscores. Two spellings of one key are refused."""
    result: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name in result:
            raise InputError(f"'{name}' is given twice, in different spellings")
        result[name] = value
    return result


def build(kind: type[T], table: Mapping[str, Any], prefix: str = "") -> T:
    """An instance of the dataclass `kind`. Nested tables fill nested dataclasses."""
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    hints = get_type_hints(kind)
    values = normalise_keys(table)
    for name, value in values.items():
        if name not in fields:
            raise InputError(f"unknown option '{prefix}{name}'; {suggestion(name, fields)}")
        values[name] = _convert(value, hints[name], prefix + name)
        _check_bounds(values[name], fields[name].metadata.get("bounds", {}), prefix + name)
    for name, field in fields.items():
        if name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"option '{prefix}{name}' is required")
    return kind(**values)


def without_none(hint: Any) -> Any:
    """X for the annotation `X | None`, and any other annotation as it is."""
    if get_origin(hint) in (Union, types.UnionType):
        return get_args(hint)[0]
    return hint


def _convert(value: Any, hint: Any, name: str) -> Any:
    if value is None and without_none(hint) is not hint:
        return None
    hint = without_none(hint)
    if get_origin(hint) is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_convert(item, get_args(hint)[0], name) for item in items)
    if get_origin(hint) is Literal:
        return _choice(value, get_args(hint), name)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        if not isinstance(value, Mapping):
            raise InputError(f"option '{name}' must be a table, not {value!r}")
        return build(hint, value, name + ".")
    if hint in (int, float):
        return _number(value, hint, name)
    if hint is str and isinstance(value, os.PathLike):
        return os.fspath(value)
    if hint is bool and hasattr(value, "item"):
        value = value.item()
    if not isinstance(value, hint):
        expected = "true or false" if hint is bool else "text"
        raise InputError(f"option '{name}' must be {expected}, not {value!r}")
    return value


def _choice(value: Any, choices: tuple[str, ...], name: str) -> str:
    word = str(value).strip().lower()
    for choice in choices:
        if word == choice.lower():
            return choice
    raise InputError(f"option '{name}' cannot be {value!r}; {suggestion(word, choices)}")


def _number(value: Any, kind: type, name: str) -> float:
    """A finite number, from a number or from the text of a flag."""
    expected = "a whole number" if kind is int else "a finite number"
    problem = InputError(f"option '{name}' must be {expected}, not {value!r}")
    if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
        raise problem
    try:
        number = float(value)
    except (ValueError, OverflowError):
        raise problem from None
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise problem
    exact = isinstance(value, numbers.Integral) or str(value).isdecimal()
    return kind(value if exact else number)


def _check_bounds(value: Any, bounds: Mapping[str, float], name: str) -> None:
    for item in value if isinstance(value, tuple) else [value]:
        for word, limit in bounds.items():
            if item is not None and not _BOUNDS[word](item, limit):
                relation = word.replace("_", " ")
                raise InputError(f"option '{name}' must be {relation} {limit:g}, not {item:g}")
