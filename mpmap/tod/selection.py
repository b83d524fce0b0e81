"""Choosing the detectors of a source, and the small entry that describes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpmap.pointing.targets import Target
from mpmap.tod.patterns import is_meaningful, picks
from mpmap.tod.preprocess.demodulated import prepared
from mpmap.tod.preprocess.downsampling import Downsampled
from mpmap.tod.preprocess.gaps import Bridged
from mpmap.tod.preprocess.given_noise import GivenNoise, WithNoise
from mpmap.tod.preprocess.pairs import PairSource
from mpmap.tod.preprocess.targets import Avoiding, Centred, Zone
from mpmap.tod.preprocess.time_constants import Deconvolved, parse_time_constants
from mpmap.tod.source import Header, Source
from mpmap.tod.streams import Stream


@dataclass(frozen=True, kw_only=True)
class SelectionSpec:
    """Which detectors of each source are used, and its preprocessing stages in their order."""

    detectors: Sequence[str] = ()
    """Patterns of names or properties. Without any, all detectors are used."""
    exclude: Sequence[str] = ()
    within: Callable[[Header, int], bool] | None = None
    """If set, only the rows of one part of the data. The patterns need not match any of those."""
    noise: GivenNoise | None = None
    """In place of the stored models."""
    bridge_gaps: bool = False
    time_constant: float = 0.0
    """In seconds, for the detectors that `time_constants` does not name."""
    time_constants: Sequence[str] = ()
    """Each as "PATTERN=SECONDS"."""
    avoid: Sequence[Zone] = ()
    centre: Target | None = None
    coord: str | None = None
    """The frame in which `avoid` and `centre` are worked out; by default each source's own."""
    decimate: bool = False
    """Whether demodulated streams keep only as many samples as their pass band needs."""
    downsample: int = 1
    pair_difference: bool = False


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
    """The number of selected detectors."""
    matched: frozenset[str]
    """The detector patterns that name one of the source's detectors."""


def named_patterns(spec: SelectionSpec) -> list[str]:
    """The patterns of detector names, each of which must match some detector."""
    if spec.within is not None:
        return []
    return [*spec.detectors, *spec.exclude, *parse_time_constants(spec.time_constants)]


class Selection:
    """The `rows` of `source` that `spec` selects, behind the stages that it asks for."""

    def __init__(self, source: Source, spec: SelectionSpec) -> None:
        stored, names = source.header, source.header.detectors
        self.stored = stored
        """The source's header before any stage."""
        lags, patterns = parse_time_constants(spec.time_constants), named_patterns(spec)
        matched = frozenset(p for p in patterns if is_meaningful(stored, p))
        rows = [
            row
            for row in range(len(names))
            if (not spec.detectors or picks(stored, row, spec.detectors))
            and not picks(stored, row, spec.exclude)
            and (spec.within is None or spec.within(stored, row))
        ]
        self.names = [names[row] for row in rows]
        """The names of the selected detectors, before any are paired."""
        if spec.noise is not None:
            source = WithNoise(source, spec.noise, rows)
        if spec.bridge_gaps and source.header.jumps:
            source = Bridged(source)
        if spec.time_constant or lags:
            own = ([t for p, t in lags.items() if picks(stored, r, [p])] for r in range(len(names)))
            source = Deconvolved(source, [[spec.time_constant, *found][-1] for found in own])
        frame = source.header.frame and (spec.coord or source.header.frame)
        if spec.avoid:
            source = Avoiding(source, spec.avoid, frame)
        if spec.centre is not None:
            source = Centred(source, spec.centre, frame)
        source = prepared(source, binning=not spec.decimate)
        if spec.downsample > 1:
            source = Downsampled(source, spec.downsample)
        if spec.pair_difference:
            source = PairSource(source, rows)
            rows = list(range(len(source.header.detectors)))
        self.source, self.rows, header = source, rows, source.header
        left_out = header.left_out if rows or spec.within is None else ()
        self.left_out = [LeftOut(header.name, *item) for item in left_out]
        brief = replace(header, detectors=(), noise=(), left_out=(), detector_properties={})
        self.entry = Entry(brief, len(rows), matched)
