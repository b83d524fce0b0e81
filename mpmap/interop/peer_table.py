"""What mpmap does with each trait, parameter or field of another program.

The tables lie in `tables/`, and docs/peers.md is generated from them.
"""

import functools
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any

from mpmap.errors import InputError, suggestion

KINDS = ("followed", "warned", "refused", "no_effect")


@dataclass(frozen=True)
class Entry:
    kind: str
    """One of `KINDS`. A setting is "warned" if the map is sound without it."""
    note: str
    """For a warned or refused setting, what to do instead."""


@functools.cache
def tables(peer: str) -> Mapping[str, Any]:
    """A program's tables by title. Each key lists the names that share a note, between spaces."""
    return tomllib.loads((resources.files(__package__) / "tables" / f"{peer}.toml").read_text())


def entries(peer: str, titles: Iterable[str]) -> dict[str, Entry]:
    """The entries, by name, of the tables with these `titles`. A later table overrides."""
    return {
        name: Entry(kind, note)
        for title in titles
        for kind in KINDS
        for names, note in tables(peer).get(title, {}).get(kind, {}).items()
        for name in names.split()
    }


def doubts(table: Mapping[str, Entry], changed: Iterable[str], noun: str, owner: str) -> list[str]:
    """The warnings for settings that were `changed` from their defaults, unless one is refused."""
    found = []
    for name in changed:
        what = f"the {noun} '{name}' of {owner}"
        if (entry := table.get(name)) is None:
            raise InputError(f"mpmap does not know {what}; {suggestion(name, table)}")
        if entry.kind == "refused":
            raise InputError(f"mpmap cannot follow {what}. {entry.note}")
        if entry.kind == "warned":
            found.append(f"mpmap ignores {what}. {entry.note}")
    return found
