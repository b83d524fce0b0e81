"""The parts of a coadd: finding them, and checking that they can be added."""

import os
import pickle
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from mpmap._core.arrays import Array, sorted_union
from mpmap._core.remainder import Remainder
from mpmap.errors import InputError
from mpmap.io.runs import index
from mpmap.io.runs.results import band_folders, read_result, record_of
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.gathering import emptied
from mpmap.pipeline.season.canvas import Canvas
from mpmap.pipeline.season.sums import Sums, digest, standard, sums_of
from mpmap.result import MapResult
from mpmap.tod.units import common_unit

# Null maps are made anew, and a coadd's own sets mean nothing beyond its parts.
_NOT_ADDED = re.compile(r"^(bundle|flip|median)-|-null$")


@dataclass(frozen=True, eq=False)
class Part:
    """A map that is loaded whenever it is needed, and so takes no memory meanwhile."""

    name: str
    load: Callable[[str | None], MapResult]
    """The whole map for None, and else that of the split of this name."""
    splits: Callable[[], Iterable[str]]
    columns: Mapping[str, index.Cell] = field(default_factory=dict)
    """Its row of an index."""
    folder: Path | None = None
    band: str | None = None
    run: str | None = None
    """The name of the input, if it may have several bands: a season's part, or separate bands."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What one reading of all parts has found."""

    like: MapResult
    """The coadd's description, in the ordering and convention of the first part, with no pixels."""
    canvas: Canvas
    keys: Array
    """Ascending: the pixels of any part."""
    weights: Array
    """Of each part: the sum over its pixels of the trace of M."""
    digests: Sequence[str]
    free: Sequence[str]
    """Of each part: the Stokes parameters whose level it does not know."""
    splits: Sequence[str]
    """The splits that all parts have."""
    warnings: Sequence[str]

    def sums(self, part: Part, split: str | None = None) -> Sums:
        """A part's sums, with places in `keys` for pixels."""
        result = standard(part.load(split))
        sums = _sums_of(part, result)
        keys = self.canvas.keys(result.grid, sums.pixels)
        if not np.isin(keys, self.keys, assume_unique=True).all():
            raise InputError(f"{part.name} changed while it was read")
        return replace(sums, pixels=self.keys.searchsorted(keys))


def find_parts(given: Any, scratch: IO[bytes], warn: Callable[[str], None]) -> list[Part]:
    """The parts in results and folders. Results that nothing else holds wait in `scratch`."""
    given = [given] if isinstance(given, str | os.PathLike | MapResult) else given
    if not isinstance(given, Iterable):
        raise InputError(f"parts must be a list of results or folders, not {given!r}")
    named = given.items() if isinstance(given, Mapping) else enumerate(given)
    parts: list[Part] = []
    for label, item in named:
        if isinstance(item, MapResult):
            spool = None if isinstance(given, Sequence | Mapping) else scratch
            parts += held(f"part {label}", item, spool=spool)
        elif isinstance(item, str | os.PathLike) and os.fspath(item):
            parts += _stored(Path(item), warn)
        else:
            raise InputError(f"part {label} must be a MapResult or a folder, not {item!r}")
    if not parts:
        raise InputError("no part is given; name the results or folders to add")
    return parts


def in_folder(folder: Path, row: Mapping[str, index.Cell]) -> list[Part]:
    """A part for each band in `folder`. `row` is its row of an index, or empty."""
    if row and not row["bands"]:  # so that nothing is read of parts that are not selected
        places = {str(row["band"]) if row.get("band") else None: folder}
    else:
        places = band_folders(folder)
    return [
        Part(
            str(place),
            partial(read_result, place),
            partial(_splits_in, place),
            _with_band(row, band),
            place,
            band,
            str(folder) if row or place != folder else None,
        )
        for band, place in places.items()
    ]


def held(
    name: str,
    result: MapResult,
    row: Mapping[str, index.Cell] | None = None,
    spool: IO[bytes] | None = None,
) -> list[Part]:
    """A part for each band of `result`. With a `spool`, the maps wait in that file."""
    if getattr(result.writer, "is_share", False):
        raise InputError(f"{name} holds only one rank's pixels; make it with gather=True")
    named = result.labels.get("band", row and row.get("band"))
    skies: Mapping[Any, MapResult] = result.bands or {named or None: result}
    return [
        replace(
            _held(f"{name}, band {band}" if result.bands else name, sky, spool),
            columns=_with_band(row or {}, band),
            band=band,
            run=name if row or result.bands else None,
        )
        for band, sky in skies.items()
    ]


def _with_band(row: Mapping[str, index.Cell], band: str | None) -> Mapping[str, index.Cell]:
    return {**row, "band": band} if row and band else row


def _splits_in(folder: Path) -> Iterable[str]:
    return record_of(folder).get("splits", ())


def _held(name: str, result: MapResult, spool: IO[bytes] | None) -> Part:
    splits, fetch = tuple(result.splits), lambda: result
    if spool is not None:
        fetch = partial(_unspooled, spool, spool.seek(0, os.SEEK_END))
        pickle.dump(replace(result, writer=None, parts={}), spool)

    def load(split: str | None) -> MapResult:
        found = fetch() if split is None else fetch().splits[split]
        if found.remainder is None:
            means = None if found.zero_mean else np.zeros(len(found.stokes))
            return replace(found, remainder=Remainder(found.chosen.get("method", ""), 0.0, means))
        return found

    return Part(name, load, lambda: splits)


def _unspooled(spool: IO[bytes], place: int) -> MapResult:
    spool.seek(place)
    return pickle.load(spool)


def _stored(folder: Path, warn: Callable[[str], None]) -> Iterator[Part]:
    if not (folder / index.NAME).exists():
        yield from in_folder(folder, {})
        return
    if (folder / "map.fits").exists():
        raise InputError(f"{folder} holds both a map and the parts of a season; move one of them")
    rows = index.read_rows(folder)
    if failed := [str(row["name"]) for row in rows if row["error"]]:
        warn(f"{len(failed)} parts of {folder} could not be made, such as {failed[0]}")
    if len(failed) == len(rows):
        raise InputError(f"{folder} holds no finished part")
    for row in (row for row in rows if not row["error"]):
        yield from in_folder(folder / index.PARTS / str(row["folder"]), row)


def survey(parts: Sequence[Part], rcond: float | None, comm: Communicator) -> Survey:
    """Read each part once, and refuse those that do not go with the first. Collective."""
    first = comm.on_first(lambda: _description(parts[0].load(None)))
    canvas, keys, found = Canvas(first.grid), np.empty(0, np.int64), {}
    with comm.together():
        for number in range(comm.rank, len(parts), comm.size):
            part, result = parts[number], standard(parts[number].load(None))
            _check_alike(part.name, result, parts[0].name, first, canvas)
            keys = sorted_union(keys, np.sort(canvas.keys(result.grid, result.observed)))
            found[number] = _Brief.of(result, part)
    keys, found = comm.combine(keys, sorted_union), comm.combine(found, lambda a, b: a | b)
    briefs = [found[number] for number in range(len(parts))]
    holders: dict[str, str] = {}
    for part, brief in zip(parts, briefs, strict=True):
        for member in brief.members:
            if member in holders:
                raise InputError(
                    f"{holders[member]} and {part.name} hold the same map, which would be counted "
                    "twice"
                )
            holders[member] = part.name
    methods = {brief.method: part.name for part, brief in zip(parts, briefs, strict=True)}
    grid = canvas.covering({brief.grid for brief in briefs})
    is_exact = not any(brief.free for brief in briefs)
    remainder = Remainder(
        "+".join(sorted({name for method in methods for name in method.split("+")})),
        max(brief.rcond for brief in briefs) if rcond is None else rcond,
        np.zeros(len(first.stokes)) if is_exact else None,
        members=tuple(holders),
    )
    like = replace(
        first,
        pixelisation=None if first.nside else grid,
        unit=common_unit({brief.unit: "" for brief in briefs}),
        zero_mean="".join(c for c in first.stokes if all(c in b.zero_mean for b in briefs)),
        converged=all(brief.converged for brief in briefs),
        remainder=remainder,
    )
    return Survey(
        like,
        canvas,
        keys,
        np.array([brief.weight for brief in briefs]),
        [brief.members[0] for brief in briefs],
        [brief.free for brief in briefs],
        [name for name in briefs[0].splits if all(name in brief.splits for brief in briefs)],
        list(_doubts(parts, briefs, methods)),
    )


@dataclass(frozen=True, slots=True)
class _Brief:
    grid: Any
    unit: str
    method: str
    rcond: float
    zero_mean: str
    free: str
    flattened: bool
    converged: bool
    weight: float
    members: tuple[str, ...]
    splits: tuple[str, ...]

    @classmethod
    def of(cls, result: MapResult, part: Part) -> "_Brief":
        remainder = result.remainder
        assert remainder is not None
        weight = float(np.einsum("pii->", _sums_of(part, result).weights))
        return cls(
            result.grid,
            result.unit,
            remainder.method,
            remainder.rcond,
            result.zero_mean,
            result.zero_mean if remainder.means is None else "",
            result.flattened,
            result.converged,
            weight,
            remainder.members or (digest(result),),
            tuple(name for name in part.splits() if not _NOT_ADDED.search(name)),
        )


def _sums_of(part: Part, result: MapResult) -> Sums:
    try:
        return sums_of(result)
    except InputError as error:
        raise InputError(f"{part.name}: {error}") from None


def _description(result: MapResult) -> MapResult:
    """What the maps are, without their values or anything that is true of one run only."""
    bare = emptied(result)
    arrays = ("pixels", "maps", "covariance", "observed", "hits", "rcond")
    labels = ("nside", "nest", "pixelisation", "stokes", "coord", "centre", "polconv", "unit")
    kept: dict[str, Any] = {name: np.array(getattr(bare, name)) for name in arrays}
    kept["labels"] = {key: text for key, text in result.labels.items() if key == "band"}
    return MapResult(binned=None, **kept, **{name: getattr(bare, name) for name in labels})


def _check_alike(name: str, one: MapResult, other: str, first: MapResult, canvas: Canvas) -> None:
    if str(one.centre).strip().lower() != str(first.centre).strip().lower():
        centres = [centre or "no target" for centre in (one.centre, first.centre)]
        raise InputError(f"{name} is centred on {centres[0]}, but {other} on {centres[1]}")
    if one.coord != first.coord:
        frames = [frame or "none" for frame in (one.coord, first.coord)]
        raise InputError(f"{name} is in the frame {frames[0]}, but {other} in {frames[1]}")
    if not canvas.holds(one.grid):
        raise InputError(
            f"{name} has other pixels ({one.grid}) than {other} ({first.grid}); make both with "
            "one nside or geometry"
        )
    if one.stokes != first.stokes:
        raise InputError(f"{name} maps {one.stokes}, but {other} maps {first.stokes}")
    bands = [result.labels.get("band") for result in (one, first)]
    if all(bands) and bands[0] != bands[1]:
        raise InputError(f"{name} is of band {bands[0]}, but {other} of {bands[1]}")
    common_unit({first.unit: other, one.unit: name})


def _doubts(
    parts: Sequence[Part], briefs: Sequence[_Brief], methods: Mapping[str, str]
) -> Iterator[str]:
    filtered = {name: method for method, name in methods.items() if "filter" in method}
    if filtered and len(methods) > 1:
        named = ", ".join(f"{method or 'unknown'} in {name}" for method, name in methods.items())
        yield f"the parts were made by different methods, so no one transfer function fits: {named}"
    pairs = list(zip(parts, briefs, strict=True))
    if names := [part.name for part, brief in pairs if not brief.converged]:
        yield f"{len(names)} of the parts have not converged, such as {names[0]}"
    if names := [part.name for part, brief in pairs if brief.flattened]:
        yield (
            f"{len(names)} of the parts, such as {names[0]}, each lack the gradient and curvature "
            "of I across their own patch, so the sum is wrong on those scales"
        )
