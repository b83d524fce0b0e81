"""Which parts go into which map: selection, weights, bundles, null tests and sign flips.

What users type is compared with the index's values in Python, and never becomes part of a query.
"""

import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.errors import InputError, suggestion
from mpmap.io.runs.index import Cell
from mpmap.pipeline.season.parts import Part

_CONDITION = re.compile(
    r"""\s*(?P<column>[^<>=!]+?)\s*(?P<relation><=|>=|!=|<>|==|=|<|>)\s*"""
    r"""(?:'(?P<single>[^']*)'|"(?P<double>[^"]*)"|(?P<bare>[^<>='"]+?))\s*(?:(?:\band\b|&)(?=.)|$)""",
    re.I | re.S,
)
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_DRAWS_A_FLIP = 100  # tries for each division, before it is clear that there are too few


def column_of(parts: Sequence[Part], typed: str, option: str) -> tuple[str, list[Cell]]:
    """The column's own name, whatever the letter case, and each part's value."""
    if plain := [part.name for part in parts if not part.columns]:
        raise InputError(
            f"option '{option}' needs an index, and {plain[0]} has none; make the parts with each"
        )
    names = {name.lower(): name for part in parts for name in part.columns}
    if (name := names.get(typed.strip().lower())) is None:
        hint = suggestion(typed.strip(), names.values())
        raise InputError(f"option '{option}': the index has no column {typed.strip()!r}; {hint}")
    return name, [part.columns.get(name) for part in parts]


def selected(
    parts: Sequence[Part], where: Sequence[str], warn: Callable[[str], None]
) -> list[Part]:
    """The parts that meet every condition of `where`."""
    kept, unknown = np.ones(len(parts), bool), {}
    for column, relation, text in (one for typed in where for one in _conditions(typed)):
        name, values = column_of(parts, column, "where")
        kept &= [value is None or _meets(value, relation, text, name) for value in values]
        unknown[name] = np.array([value is None for value in values])
    for name, lacking in unknown.items():
        if (count := np.count_nonzero(kept & lacking)) and (kept := kept & ~lacking).any():
            warn(f"{count} parts have no value of {name}, and are left out")
    if not kept.any():
        raise InputError(f"option 'where': none of {len(parts)} parts has {' and '.join(where)}")
    return [part for part, keep in zip(parts, kept, strict=True) if keep]


def _conditions(text: str) -> Iterator[tuple[str, str, str]]:
    place = 0
    while place < max(len(text), 1):
        if not (match := _CONDITION.match(text, place)):
            raise InputError(
                f"option 'where' cannot be {text!r}; write COLUMN, one of = != < <= > >=, and a "
                "value, as in 'pwv < 2 and wafer = w1'"
            )
        value = next(v for v in match.group("single", "double", "bare") if v is not None)
        yield match["column"], match["relation"], value
        place = match.end()


def _meets(value: str | float, relation: str, text: str, column: str) -> bool:
    wanted: str | float = text
    if not isinstance(value, str):
        try:
            wanted = float(text)
        except ValueError:
            wanted = math.nan
        if math.isnan(wanted):
            raise InputError(f"option 'where': {column} holds numbers, and {text!r} is not one")
    if relation in _ORDERS:
        return bool(_ORDERS[relation](value, wanted))
    is_equal = value == wanted or (isinstance(value, str) and fnmatchcase(value, text))
    return is_equal == (relation in ("=", "=="))


def factors(parts: Sequence[Part], weight: object) -> Array:
    """What each part's sums are multiplied by: a column of the index, or the caller's numbers."""
    if weight is None:
        return np.ones(len(parts))
    values = column_of(parts, weight, "weight")[1] if isinstance(weight, str) else weight
    values = values.tolist() if isinstance(values, np.ndarray) else values
    if not isinstance(values, Sequence) or len(values) != len(parts):
        raise InputError(
            f"option 'weight' needs a column, or a number for each of {len(parts)} parts"
        )
    for part, value in zip(parts, values, strict=True):
        if not (isinstance(value, int | float | np.number) and 0 < value < math.inf):
            raise InputError(f"option 'weight' must be positive, and is {value!r} for {part.name}")
    return np.array(values, float)


def observations(parts: Sequence[Part], digests: Sequence[str]) -> Array:
    """A number for each part, shared by those of one observation, whose noise is correlated.

    It does not depend on the order of the parts.
    """
    least: dict[str | None, str] = {}
    for part, digest in zip(parts, digests, strict=True):
        least[part.run] = min(least.get(part.run, digest), digest)
    keys = [
        ascii(part.columns.get("observation") or (least[part.run] if part.run else digest))
        for part, digest in zip(parts, digests, strict=True)
    ]
    return np.unique(keys, return_inverse=True)[1]


def bundles(groups: Array, count: int, seed: int) -> list[Array]:
    """Each bundle's parts, as a mask. Bundles have equal numbers of observations."""
    if count > (present := groups.max() + 1):
        raise InputError(f"option 'bundles' is {count}, but there are {present} observations")
    dealt = generator("bundles", seed).permutation(present) % max(count, 1)
    return [dealt[groups] == bundle for bundle in range(count)]


def halves(parts: Sequence[Part], typed: str) -> tuple[str, list[Array]]:
    """The column's name, and masks of the parts up to its median and of those above it."""
    name, values = column_of(parts, typed, "null")
    if None in values:
        raise InputError(
            f"option 'null': {parts[values.index(None)].name} has no value of {name}; leave it out "
            "with where"
        )
    is_text = any(isinstance(value, str) for value in values)
    array = np.array([str(value) for value in values] if is_text else values)
    distinct, ranks = np.unique(array, return_inverse=True)
    if len(distinct) < 2:
        raise InputError(f"option 'null': every part has {name} = {distinct[0]}")
    # Equal values stay together, so the cut is the one that divides the parts most evenly.
    last = np.abs(np.bincount(ranks).cumsum()[:-1] - (len(parts) + 0.5) / 2).argmin()
    return name, [ranks <= last, ranks > last]


def flips(groups: Array, weights: Array, count: int, seed: int) -> list[Array]:
    """Masks of parts that hold half of the weight. No two divide the observations alike."""
    totals, found = np.bincount(groups, weights), dict[bytes, Array]()
    random = generator("flips", seed)
    for _ in range(_DRAWS_A_FLIP * count if len(totals) > 1 else 0):
        order, flipped = random.permutation(len(totals)), np.zeros(len(totals), bool)
        flipped[order[: np.abs(totals[order].cumsum()[:-1] - totals.sum() / 2).argmin() + 1]] = True
        found.setdefault((flipped ^ flipped[0]).tobytes(), flipped[groups])
        if len(found) == count:
            break
    if len(found) < count:
        raise InputError(
            f"option 'flips' is {count}, but {len(totals)} observations can be halved in only "
            f"about {len(found)} ways"
        )
    return list(found.values())
