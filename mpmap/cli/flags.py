"""Flags and TOML keys, both made from the fields of settings dataclasses."""

import argparse
import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, get_args, get_origin, get_type_hints

from mpmap._core.settings import build, is_list, normalise_keys, without_none
from mpmap.errors import InputError, suggestion

CONFIG_VERSION = 1
_GRIDS = {"nside", "geometry", "car"}


def add_settings(
    parser: argparse.ArgumentParser,
    kind: type,
    title: str | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> None:
    """A flag for each field of `kind`, and `--config`. A field named `inputs` is positional.

    `defaults` replace those of the fields, for this command.
    """
    earlier, helps = parser.get_default("defaults"), parser.get_default("helps") or {}
    defaults = {**(earlier or {}), **(defaults or {})}
    parser.set_defaults(defaults=defaults)
    if earlier is None:
        text = "a TOML file with any of these options as keys; a flag wins over its key"
        parser.add_argument("--config", metavar="FILE", help=text)
    group = parser.add_argument_group(title) if title else parser
    hints = get_type_hints(kind)
    for field in dataclasses.fields(kind):
        details = _describe(field, hints[field.name], defaults.get(field.name, field.default))
        details["help"] = helps.get(field.name, details["help"])
        if field.name == "inputs":
            group.add_argument("inputs", default=[], **details)
        else:
            flag = "--" + field.name.replace("_", "-")
            group.add_argument(flag, default=argparse.SUPPRESS, **details)


def reword(parser: argparse.ArgumentParser, **helps: str) -> None:
    """Give this command its own help for some of the settings that are added afterwards."""
    parser.set_defaults(helps=helps)


def _describe(field: dataclasses.Field[Any], hint: Any, default: Any) -> dict[str, Any]:
    text, hint = field.metadata["help"].replace("%", "%%"), without_none(hint)
    if default not in (None, (), dataclasses.MISSING) and default is not False:
        text += f" (default: {default})"
    if hint is bool:
        return {"help": text, "action": argparse.BooleanOptionalAction}
    details: dict[str, Any] = {"help": text, "metavar": field.metadata["metavar"]}
    if is_list(hint):
        hint = get_args(hint)[0]
        details |= {"nargs": "*"} if field.name == "inputs" else {"nargs": "+", "action": "extend"}
    if get_origin(hint) is Literal:
        details["metavar"] = "|".join(get_args(hint))
    return details


def read_settings(
    arguments: argparse.Namespace, *kinds: type, optional: type | None = None
) -> tuple[Any, ...]:
    """One checked instance of each dataclass, from the flags and the `--config` file.

    The `optional` one is None if none of its fields is given.
    """
    fields = [[field.name for field in dataclasses.fields(kind)] for kind in kinds]
    names = [name for group in fields for name in group]
    if arguments.config == "":
        raise InputError("option 'config' is empty")
    values = _read_config(arguments.config, names) if arguments.config else {}
    flags = {name: value for name, value in vars(arguments).items() if value != []}
    # Of the three ways to choose the pixels, a flag wins over a key, and a key over a default.
    layers, values = [arguments.defaults, values, flags], {}
    for layer in layers:
        replaced = _GRIDS if _GRIDS & layer.keys() else set()
        values = {name: value for name, value in values.items() if name not in replaced} | layer
    # Usually an unset shell variable, which as a path would mean the working directory.
    if empty := [name for name in ("out", "mask", "noise") if values.get(name) == ""]:
        raise InputError(f"option '{empty[0]}' is empty")
    return tuple(
        build(kind, {name: values[name] for name in group if name in values})
        if kind is not optional or values.keys() & group
        else None
        for kind, group in zip(kinds, fields, strict=True)
    )


def _read_config(path: str, names: list[str]) -> dict[str, Any]:
    from mpmap.io.text import read_toml

    table = read_toml(path)
    try:
        values = normalise_keys(table)
        if (version := values.pop("version", CONFIG_VERSION)) != CONFIG_VERSION:
            raise InputError(f"its version is {version!r}, and this mpmap reads {CONFIG_VERSION}")
        for name, value in values.items():
            if isinstance(value, dict):
                raise InputError(f"[{name}] is a table, but options stand at the top level")
            if name not in names:
                raise InputError(f"unknown option '{name}'; {suggestion(name, names)}")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return values
