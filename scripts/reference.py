"""The manual's tables of options, made from their definitions in the code.

A line `<!-- options: COMMAND -->` in a page stands for that command's options, and the line
`<!-- settings: simulation -->` for the simulator's settings. `<!-- peer: NAME -->` stands for the
tables of that file in mpmap/interop/tables.
"""

import argparse
import dataclasses
import importlib
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, Literal, get_args, get_origin, get_type_hints

from mpmap.interop import peer_table
from mpmap.pipeline.options import MapOptions
from mpmap.sim.config import configure

_LARGEST_LIMIT = 1e5  # a larger one only guards against nonsense
_WORDS = "Followed", "Ignored, with a warning", "Refused", "No effect"


def expanded(page: str) -> str:
    """The text of a page, with its tables filled in."""
    page = re.sub(r"<!-- options: (\w+) -->", lambda found: _options(found[1]), page)
    page = re.sub(r"<!-- peer: (\w+) -->", lambda found: _peer(found[1]), page)
    return re.sub(r"<!-- settings: simulation -->", lambda _: _simulation(), page)


def _options(command: str) -> str:
    shared, tables = [], []
    for title, actions in _groups(command).items():
        is_of_map = command != "map" and _flags(actions) == _flags(_groups("map").get(title, []))
        if is_of_map and len(actions) > 1:
            shared.append(f"*{title}*")
        else:
            rows = [(_usage(one), _meaning(one) + _limit(one, command)) for one in actions]
            tables.append(_table((title[0].upper() + title[1:], "Meaning"), rows))
    if shared:
        tables.append(f"It also takes these groups of `mpmap map`: {', '.join(shared)}.")
    return "\n\n".join(tables)


@cache
def _groups(command: str) -> dict[str, list[argparse.Action]]:
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"mpmap.cli.{command}").add_arguments(parser)
    # argparse has no public way to list what a parser holds.
    return {str(g.title): g._group_actions for g in parser._action_groups if g._group_actions}


def _flags(actions: Sequence[argparse.Action]) -> list[str]:
    return [action.dest for action in actions]


def _usage(action: argparse.Action) -> str:
    value = "" if action.nargs == 0 else str(action.metavar or action.dest.upper())
    value += "..." * (action.nargs in ("+", "*"))
    # A switch's opposite is worth showing only if the switch is not off by default.
    flags = action.option_strings[: None if "(default: " in str(action.help) else 1]
    return ", ".join(f"`{f'{flag} {value}'.strip()}`" for flag in flags or [""])


def _meaning(action: argparse.Action) -> str:
    return re.sub(r"([|*])", r"\\\1", str(action.help).replace("%%", "%"))


def _limit(action: argparse.Action, command: str) -> str:
    bounds = {field.name: field.metadata["bounds"] for field in dataclasses.fields(MapOptions)}
    most = bounds.get(action.dest, {}).get("at_most", _LARGEST_LIMIT)
    return f"; at most {most:,.0f}" if command == "map" and most < _LARGEST_LIMIT else ""


def _peer(name: str) -> str:
    blocks = []
    for title, table in peer_table.tables(name).items():
        rows = [
            (f"`{'`, `'.join(names.split())}`", word, note)
            for kind, word in zip(peer_table.KINDS, _WORDS, strict=True)
            for names, note in table.get(kind, {}).items()
        ]
        blocks += [f"### {title}", table.get("about"), _table(("Names", "In mpmap", "Notes"), rows)]
    return "\n\n".join(filter(None, blocks))


def _simulation() -> str:
    return _table(("Key", "Default", "Meaning"), _settings(configure(None, {}), ""))


def _settings(table: Any, prefix: str) -> Iterable[tuple[str, str, str]]:
    hints: Mapping[str, Any] = get_type_hints(type(table))
    for field in dataclasses.fields(table):
        value, hint = getattr(table, field.name), hints[field.name]
        if dataclasses.is_dataclass(value):
            yield from _settings(value, f"{prefix}{field.name}.")
            continue
        meaning = field.metadata["help"]
        if get_origin(hint) is Literal:
            meaning += ": " + ", ".join(f"`{choice}`" for choice in get_args(hint))
        yield f"`{prefix}{field.name}`", "unset" if value is None else json.dumps(value), meaning


def _table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (heading, ["---"] * len(heading), *rows))
