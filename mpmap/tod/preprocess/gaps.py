"""Putting samples on an even grid in time: short gaps become flags, and repeats are dropped."""

import bisect
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.tod.preprocess.stage import Span, Stage, first_pointed, picked
from mpmap.tod.source import Header, Jump, Samples, Source

LONGEST_GAP = 60.0  # seconds
_SHORT_GAP = 8  # a gap of this many samples is short at any rate
_MAX_PADDING = 2  # flagged samples for each real one, since they cost as much
_COMPARED = 32  # samples whose pointing must be equal, for a run to count as a repeat


class Bridged(Stage):
    """The source with flagged samples in its short gaps, and without samples that it repeats.

    Long gaps, and a clock that is set back, remain as jumps.
    """

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        header, longest = source.header, _longest_gap(source.header)
        # Each run of real samples: where it starts here, where in the source, and its length.
        self._runs = [(0, 0, header.runs[0][1])]
        self._dropped: list[tuple[int, int]] = []
        jumps, ahead, rounding, begun = [], 0, 0.0, 0
        for jump, (first, length, _) in zip(header.jumps, header.runs[1:], strict=True):
            end = self._runs[-1][0] + self._runs[-1][2]
            # A gap such as a turnaround rarely lasts a whole number of samples. Carry the rounding
            # error over to the next gap, so that the times do not drift.
            exact = jump.missing + (rounding if jump.missing > _SHORT_GAP else 0.0)
            gap = round(exact) - ahead
            repeats = self._repeats(first, length, -gap, begun) if gap < 0 else 0
            if repeats:
                self._dropped.append((end - 1, min(repeats, length)))
                ahead = max(repeats - length, 0)
                if length > repeats:
                    self._runs.append((end, first + repeats, length - repeats))
            elif 0 <= gap <= longest:
                self._runs.append((end + gap, first, length))
                ahead, rounding = 0, exact - round(exact) if jump.missing > _SHORT_GAP else rounding
            else:
                self._runs.append((end, first, length))
                jumps.append(Jump(end, jump.time, jump.missing))
                ahead, rounding, begun = 0, 0.0, end
        self._starts, self._firsts, self._lengths = np.array(self._runs).T
        samples = int(self._starts[-1] + self._lengths[-1])
        self.header = replace(header, samples=samples, jumps=tuple(jumps))

    def added(self, span: Span) -> int:
        """How many of the samples of `span` bridge gaps."""
        ends = np.clip([self._starts, self._starts + self._lengths], *span)
        return span[1] - span[0] - int((ends[1] - ends[0]).sum())

    def dropped(self, span: Span) -> int:
        """How many samples of the source repeat those of `span`."""
        return sum(count for after, count in self._dropped if span[0] <= after < span[1])

    def needs(self, span: Span) -> Span:
        first, last = self._nearest(np.array([span[0], max(span[1] - 1, span[0])]))[0]
        return int(first), int(last) + 1

    def positions(self, samples: Array) -> Array:
        nearest, is_padding = self._nearest(samples)
        return np.where(is_padding, -1, nearest)

    def linear(self, row: int, span: Span, signals: Sequence[Array]) -> Array:
        nearest = self._nearest(np.arange(*span))[0]
        return signals[0][nearest - self.needs(span)[0]]

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        if len(parts[0].signal) == span[1] - span[0] and not self.added(span):
            return parts[0]
        nearest, is_padding = self._nearest(np.arange(*span))
        return picked(parts[0], nearest - self.needs(span)[0]).flagged(is_padding)

    def _nearest(self, samples: Array) -> tuple[Array, Array]:
        """The source's last sample up to each of `samples`, and whether that lies before a gap."""
        run = np.searchsorted(self._starts, samples, "right") - 1
        within, lengths = samples - self._starts[run], self._lengths[run]
        return self._firsts[run] + np.minimum(within, lengths - 1), within >= lengths

    def _repeats(self, first: int, length: int, back: int, begun: int) -> int:
        """How many samples are duplicates, in a run whose time steps back by about `back` samples.

        They count as duplicates only if their pointing equals that of the earlier samples.
        Otherwise the clock was set back, and the result is 0.
        """
        end = self._runs[-1][0] + self._runs[-1][2]
        for tried in (back, back + 1, back - 1):
            if tried < 1 or end - tried < begun:
                continue
            start, earlier, count = self._runs[
                bisect.bisect_right(self._runs, end - tried, key=lambda run: run[0]) - 1
            ]
            within = end - tried - start
            if (common := min(count - within, length, _COMPARED)) > 0:
                spans = [(at, at + common) for at in (earlier + within, first)]
                both = [one.pointing.directions(None) for one in first_pointed(self.source, spans)]
                if both and np.array_equal(both[0], both[1], equal_nan=True):
                    return tried
        return 0


def _longest_gap(header: Header) -> float:
    """The longest gap to bridge, in samples. It is lowered if padding would outweigh the data."""
    longest = max(LONGEST_GAP * header.sample_rate, _SHORT_GAP)
    gaps = np.sort([jump.missing for jump in header.jumps if 0 < jump.missing <= longest])
    too_many = gaps[np.cumsum(gaps) > _MAX_PADDING * header.samples]
    # Gaps of about one length, such as turnarounds, are all treated alike.
    return 0.8 * too_many[0] if len(too_many) else longest
