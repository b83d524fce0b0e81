"""Choosing the detectors of a source, and the small entry that all ranks then learn about it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from mpmap.options import MapOptions
from mpmap.tod.preprocess.demodulated import prepared
from mpmap.tod.preprocess.pairs import PairSource
from mpmap.tod.source import Header, Source
from mpmap.tod.streams import Stream


@dataclass(frozen=True)
class LeftOut:
    """A detector that takes no part in the map, for an observation or for one chunk of it."""

    observation: str
    detector: str
    reason: str

    @classmethod
    def of(cls, stream: Stream, cause: str) -> "LeftOut":
        chunk = stream.chunk
        when = f"for {chunk.seconds:.0f} s from {chunk.start_time:.0f} s"
        return cls(chunk.observation, stream.detector, f"{cause} {when}")


@dataclass(frozen=True)
class Entry:
    """A source's header without anything that grows with its number of detectors."""

    header: Header
    count: int
    """Of selected detectors."""
    matched: frozenset[str]
    """The options' detector patterns that name one of the source's detectors."""


def matches(name: str, patterns: Iterable[str]) -> bool:
    """A detector's name stands for its demodulated streams too."""
    names = name, re.sub(r":(dsT|demodQ|demodU)$|^demod(0|4r|4i)_", "", name)
    return any(n == pattern or fnmatchcase(n, pattern) for pattern in patterns for n in names)


class Selection:
    """The `rows` of `source` that the options ask for. Pair differences are a source of theirs."""

    def __init__(self, source: Source, options: MapOptions) -> None:
        names = source.header.detectors
        known = [*names, *(name for name, _ in source.header.left_out)]
        patterns = {*options.detectors, *options.exclude}
        matched = frozenset(p for p in patterns if any(matches(name, [p]) for name in known))
        rows = [
            row
            for row, name in enumerate(names)
            if matches(name, options.detectors or [name]) and not matches(name, options.exclude)
        ]
        self.names = [names[row] for row in rows]
        """Of the selected detectors, before any are paired."""
        source = prepared(source, binning=options.method == "bin")
        if options.pair_difference:
            source = PairSource(source, rows)
            rows = list(range(len(source.header.detectors)))
        self.source, self.rows, header = source, rows, source.header
        self.left_out = [LeftOut(header.name, *item) for item in header.left_out]
        brief = replace(header, detectors=(), noise=(), left_out=())
        self.entry = Entry(brief, len(rows), matched)
