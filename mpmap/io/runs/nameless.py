"""Recognising files without a name among the observations of a saved model.

Such a file is named by its path as it was typed, perhaps in another working directory.
"""

import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import PurePath


def saved_names(files: Mapping[str, str], saved: Mapping[str, str | None]) -> dict[str, str]:
    """The name under which each of `files` was saved, for those that were.

    Both map names to real paths, which `saved` may lack. Files are matched by real path, then by
    name, so that data can move, and last by a saved path that ends the path of just one file.
    """
    if not files:
        return {}
    by_place = {place: name for name, place in saved.items() if place}
    found = {name: by_place[place] for name, place in files.items() if place in by_place}
    taken = set(found.values())
    found |= {n: n for n in files if n not in found and n in saved and n not in taken}
    if len(found) == len(files):
        return found
    by_end = defaultdict(set)
    for name, place in files.items():
        for parts in (PurePath(place).parts, PurePath(os.path.abspath(name)).parts):
            for first in range(len(parts)):
                by_end[parts[first:]].add(name)
    claims = defaultdict(list)
    for old in sorted(set(saved).difference(found.values())):
        path = saved[old] or old
        end = _end(os.path.realpath(path) if os.path.exists(path) else old)
        if len(names := by_end.get(end, set()).difference(found)) == 1:
            claims[names.pop()].append((len(end), old))
    return found | {name: max(olds)[1] for name, olds in claims.items()}


def _end(path: str) -> tuple[str, ...]:
    """The parts of a path that do not depend on the working directory."""
    return tuple(part for part in PurePath(os.path.normpath(path)).parts if part != "..")
