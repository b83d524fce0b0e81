"""Dividing the data into the units that `each` maps one by one, without reading any twice."""

import json
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mpmap.errors import InputError, suggestion
from mpmap.io.atomic import reason
from mpmap.io.readers.inputs import no_data, open_sources
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.data import Data, Files, Observations
from mpmap.pipeline.fingerprint import checksum, digest_of, file_stamp
from mpmap.tod import distribution
from mpmap.tod.array_source import ArraySource
from mpmap.tod.dataset import Dataset, DatasetSpec, from_local_sources
from mpmap.tod.observation import Observation
from mpmap.tod.patterns import is_meaningful, picks
from mpmap.tod.properties import Value, property_at, property_names, spelt
from mpmap.tod.selection import named_patterns
from mpmap.tod.source import Header, Source
from mpmap.tod.streams import Stream

Key = tuple[Value | None, ...]
"""A value for each of the columns of `each`, and then the observation's start if that is one."""
Contents = dict[str, Any]
"""Of one input, as JSON: its "stamp", which changes when it does, and the "keys" that it holds."""
_LONGEST_NAME = 80  # of a folder, before its checksum


@dataclass(frozen=True)
class Unit:
    """The data of one part."""

    key: Key
    name: str
    folder: str
    inputs: Sequence[int]
    """Places in the catalogue's `labels`."""
    stamp: str


def folder_name(name: str, identity: object) -> str:
    """Plain characters from a name that is the user's text, and a checksum to keep names apart."""
    plain = re.sub(r"[^A-Za-z0-9_.+-]+", "_", name).lstrip(".-")[:_LONGEST_NAME]
    return f"{plain}-{digest_of(identity)[:10]}".lstrip("-")


class Catalogue:
    """What each input holds. Files that are `known` from an earlier run are not opened.

    Making it is collective. An input that cannot be opened is listed in `failures`.
    """

    def __init__(
        self,
        data: Data,
        each: Sequence[str],
        spec: DatasetSpec,
        known: Mapping[str, Contents],
        comm: Communicator,
    ) -> None:
        self._data, self._each, self._spec = data, each, spec
        self._sources: dict[int, Source] = {}
        """This rank's sources, if the data are in memory."""
        self._columns, self._matched = set[str](), set[str]()
        if isinstance(data, Files):
            self.labels = [os.path.abspath(file.path) for file in data.files]
            mine = range(comm.rank, len(data.files), comm.size)
            jobs = {k: partial(self._of_file, data, k, known.get(self.labels[k])) for k in mine}
        else:
            held = _held(data, spec, comm)
            self.holders = [r for r, n in enumerate(comm.allgather(len(held))) for _ in range(n)]
            self.labels = [f"observation {k}" for k in range(len(self.holders))]
            first = sum(rank < comm.rank for rank in self.holders)
            jobs = {k: partial(self._of_memory, k, one) for k, one in enumerate(held, first)}
        found = comm.combine({k: _tried(job) for k, job in jobs.items()}, lambda a, b: a | b)
        self.failures = {self.labels[k]: one for k, one in found.items() if isinstance(one, str)}
        self.contents = {k: one for k, one in sorted(found.items()) if not isinstance(one, str)}
        self.news = {
            self.labels[k]: one
            for k, one in self.contents.items()
            if isinstance(data, Files) and one != known.get(self.labels[k])
        }
        """The contents of new or changed files, which the index keeps for the next run."""
        self._check(not known and not self.failures, comm)

    def units(self) -> list[Unit]:
        inputs: dict[Key, list[int]] = {}
        for place, contents in self.contents.items():
            for key in contents["keys"]:
                inputs.setdefault(tuple(key), []).append(place)
        stamps = {place: json.dumps(one["stamp"]) for place, one in self.contents.items()}
        return [
            Unit(key, *self._named(key), places, digest_of(sorted(stamps[p] for p in places)))
            for key, places in inputs.items()
        ]

    def vanished(self, known: Mapping[str, Contents]) -> list[str]:
        """The folders of parts that were made from files which have changed, and now lack them."""
        held = {tuple(key) for one in self.contents.values() for key in one["keys"]}
        earlier = {tuple(key) for path in self.news if path in known for key in known[path]["keys"]}
        return [self._named(key)[1] for key in earlier - held]

    def dropped(
        self, units: Sequence[Unit], known: Mapping[str, Contents]
    ) -> list[tuple[Unit, str]]:
        """Files that hold some of these units, and are still there, but are not inputs now."""
        wanted = {unit.key: unit for unit in units}
        others = sorted(set(known) - set(self.labels))
        found = ((tuple(key), path) for path in others for key in known[path]["keys"])
        return [(wanted[k], path) for k, path in found if k in wanted and os.path.exists(path)]

    def _named(self, key: Key) -> tuple[str, str]:
        """The name of a part, and that of its folder."""
        name = "_".join("unknown" if v is None else spelt(v) for v in key[: len(self._each)])
        return name, folder_name(name, key)

    def data_of(self, unit: Unit, comm: Communicator) -> Data:
        """The unit's data, for the ranks of `comm`, which must include all that hold them."""
        for column, value in zip(self._each, unit.key, strict=False):
            if value is None:
                raise InputError(f"some detectors have no value of {column}; exclude them")
        if isinstance(self._data, Files):
            files = [self._data.files[place] for place in unit.inputs]
            paths = [file.path for file in files]
            return _SomeFiles(comm, paths, files, self._data.reading, partial(self._is_in, unit))
        held = [self._sources[place] for place in unit.inputs if place in self._sources]
        return _SomeSources(comm, held, partial(self._is_in, unit))

    def _is_in(self, unit: Unit, header: Header, row: int) -> bool:
        return self._key(header, row) == unit.key

    def _key(self, header: Header, row: int) -> Key:
        values = [property_at(header, row, column) for column in self._each]
        return (*values, *[float(header.start_time)] * ("observation" in self._each))

    def _of_file(self, data: Files, place: int, known: Contents | None) -> Contents:
        file = data.files[place]
        try:
            stamp = file_stamp(file.path)
        except OSError as error:
            raise InputError(f"{file.path}: cannot be read: {reason(error)}") from None
        if known is not None and known["stamp"] == stamp:
            return known
        return {"stamp": stamp, "keys": self._keys(open_sources(file, data.reading))}

    def _of_memory(self, place: int, given: Any) -> Contents:
        spec, label = self._spec, self.labels[place]
        is_source = isinstance(getattr(given, "header", None), Header)
        source: Source = given if is_source else ArraySource(given, label, spec.nside, spec.nest)
        header = source.header
        whole = distribution.cut(header, 1, distribution.ChunkSpec(), 0, (0, 0))
        rows = range(len(header.detectors))
        streams = [Stream(source, r, p.chunk, header.noise[r]) for p in whole for r in rows]
        stamp = checksum(streams, Communicator())
        if isinstance(given, Observation) and given.name is None:
            # Its place in a list would be another observation's on the next night.
            named = replace(given, name=f"unnamed-{stamp:x}")
            source = ArraySource(named, label, spec.nside, spec.nest)
        self._sources[place] = source
        properties = ascii((dict(header.properties), dict(header.detector_properties)))
        return {"stamp": [stamp, digest_of(properties)], "keys": self._keys([source])}

    def _keys(self, sources: Iterable[Source]) -> list[list[Value | None]]:
        keys, selection = dict[Key, None](), self._spec.selection
        for header in (source.header for source in sources):
            self._columns |= set(property_names(header))
            self._matched |= {p for p in named_patterns(selection) if is_meaningful(header, p)}
            if distribution.cut(header, 1, self._spec.chunks, 0, (0, 0)):
                keys |= dict.fromkeys(
                    self._key(header, row)
                    for row in range(len(header.detectors))
                    if (not selection.detectors or picks(header, row, selection.detectors))
                    and not picks(header, row, selection.exclude)
                )
        return [list(key) for key in keys]

    def _check(self, has_seen_all: bool, comm: Communicator) -> None:
        """Refuse what would be a mistake in the options, rather than in some of the data."""
        if not self.labels:
            raise InputError("no rank has passed any observation")
        if not self.contents:
            raise InputError(next(iter(self.failures.values())))
        columns, matched = (comm.combine(s, set.union) for s in (self._columns, self._matched))
        keys = [key for contents in self.contents.values() for key in contents["keys"]]
        for place, column in enumerate(self._each):
            if columns and column not in columns and all(key[place] is None for key in keys):
                hint = suggestion(column, sorted(columns))
                raise InputError(f"option 'each': the data have no property {column!r}; {hint}")
        if has_seen_all and not columns and isinstance(self._data, Files):
            raise no_data(self._data.inputs)
        for pattern in named_patterns(self._spec.selection) if has_seen_all else ():
            if pattern not in matched:
                raise InputError(f"no detector fits '{pattern}'; mpmap info lists them")
        if not keys:
            raise InputError(next(iter(self.failures.values()), "the options select no samples"))


def _tried(job: Callable[[], Contents]) -> Contents | str:
    try:
        return job()
    except InputError as error:
        return str(error)


def _held(data: Data, spec: DatasetSpec, comm: Communicator) -> list[Any]:
    """This rank's Observations, or the sources of another framework's data. Collective."""
    if not isinstance(data, Observations):
        return list(data.dataset(spec, comm).sources.values())
    given = data.observations
    with comm.together():
        if isinstance(given, str | os.PathLike) or not isinstance(given, Iterable | Observation):
            raise InputError("expected a list of Observations, or what mpmap.read returns")
        return [given] if isinstance(given, Observation) else list(given)


def _within(spec: DatasetSpec, chosen: Callable[[Header, int], bool]) -> DatasetSpec:
    return replace(spec, selection=replace(spec.selection, within=chosen))


@dataclass(frozen=True, eq=False)
class _SomeFiles(Files):
    chosen: Callable[[Header, int], bool]

    def dataset(self, spec: DatasetSpec, comm: Communicator) -> Dataset:
        return super().dataset(_within(spec, self.chosen), comm)


@dataclass(frozen=True, eq=False)
class _SomeSources(Data):
    sources: Sequence[Source]
    chosen: Callable[[Header, int], bool]

    def dataset(self, spec: DatasetSpec, comm: Communicator) -> Dataset:
        return from_local_sources(self.sources, _within(spec, self.chosen), comm)
