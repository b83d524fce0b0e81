"""Frozen dataclasses of settings, filled from keywords, flags or TOML tables and checked.

Keys and choices match in any letter case, and `-` stands for `_` in keys.
"""

import dataclasses
import inspect
import math
import numbers
import operator
import os
import textwrap
import types
from collections.abc import Callable, Mapping, Sequence
from typing import (
    Any,
    Concatenate,
    Literal,
    ParamSpec,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

from mpmap.errors import InputError, suggestion

T = TypeVar("T")
P = ParamSpec("P")

_BOUNDS = {
    "above": operator.gt,
    "below": operator.lt,
    "at_least": operator.ge,
    "at_most": operator.le,
}


def setting(
    default: Any, text: str, metavar: str | None = None, as_given: bool = False, **bounds: float
) -> Any:
    """A field with its help text and any of the bounds above, below, at_least and at_most.

    Its value is converted to the type of its annotation, unless it is to stay `as_given`.
    """
    metadata = {"help": text, "metavar": metavar, "as_given": as_given, "bounds": bounds}
    return dataclasses.field(default=default, metadata=metadata)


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
        if not fields[name].metadata.get("as_given"):
            values[name] = _convert(value, hints[name], prefix + name)
        _check_bounds(values[name], fields[name].metadata.get("bounds", {}), prefix + name)
    for name, field in fields.items():
        if name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"option '{prefix}{name}' is required")
    return kind(**values)


def without_none(hint: Any) -> Any:
    """X for `X | None` and `X | Literal["auto"]`, and any other annotation as it is."""
    if get_origin(hint) in (Union, types.UnionType):
        return get_args(hint)[0]
    return hint


def is_list(hint: Any) -> bool:
    return get_origin(hint) in (tuple, Sequence)


def part_of(kind: type[T], whole: Any) -> T:
    """The fields of `whole` that it has from the dataclass `kind`."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    return kind(**{field.name: getattr(whole, field.name) for field in fields})


def takes(kind: Callable[P, Any]) -> Callable[[Callable[..., T]], Callable[P, T]]:
    """Give a function the parameters of the dataclass `kind`, for editors and for `help`."""
    return lambda function: _described(function, kind, [])


def method_takes(
    kind: Callable[P, Any],
) -> Callable[[Callable[..., T]], Callable[Concatenate[Any, P], T]]:
    """`takes`, for a method."""
    own = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return lambda function: _described(function, kind, [own])


def _described(function: Any, kind: Any, first: list[inspect.Parameter]) -> Any:
    """The line `{parameters}` of the docstring becomes the fields' help texts."""
    parameters = inspect.signature(kind).parameters
    bare = [one.replace(annotation=one.empty) for one in parameters.values()]
    function.__signature__ = inspect.signature(function).replace(parameters=first + bare)
    about = {field.name: field.metadata for field in dataclasses.fields(kind)}
    lines = []
    for name, one in parameters.items():
        default = "" if one.default is one.empty else f", default {one.default!r}"
        kind_of = "object" if about[name]["as_given"] else _in_words(one.annotation)
        lines.append(f"{name} : {kind_of}{default}")
        lines.append(textwrap.indent(textwrap.fill(about[name]["help"], 88), "    "))
    function.__doc__ = (inspect.getdoc(function) or "").replace("{parameters}", "\n".join(lines))
    return function


def _in_words(hint: Any) -> str:
    hint = without_none(hint)
    if is_list(hint):
        return f"list of {_in_words(get_args(hint)[0])}"
    if get_origin(hint) is Literal:
        return " or ".join(map(repr, get_args(hint)))
    return "object" if hint is Any else hint.__name__


def _convert(value: Any, hint: Any, name: str) -> Any:
    if value is None and without_none(hint) is not hint:
        return None
    if get_args(hint)[1:] == (Literal["auto"],) and str(value).strip().lower() == "auto":
        return "auto"
    hint = without_none(hint)
    if hint is Any:
        return value
    if is_list(hint):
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
    if hint is bool and getattr(value, "size", None) == 1:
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
            if item not in (None, "auto") and not _BOUNDS[word](item, limit):
                relation = word.replace("_", " ")
                raise InputError(f"option '{name}' must be {relation} {limit:g}, not {item:g}")
