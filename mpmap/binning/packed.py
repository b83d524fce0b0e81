"""The pointing matrix P in little memory, for the methods that apply it again and again.

A run is the consecutive samples of a stream that share their pixel and their response to I. Only
the responses to the other components are kept for each sample. A gap responds to nothing.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mpmap._core.arrays import Array, boundaries, joined
from mpmap._core.compiled import (
    Bools,
    Doubles,
    Doubles2,
    Indices,
    OutDoubles,
    OutDoubles2,
    OutIndices,
    OutReals,
    Reals,
    by_width,
)
from mpmap._core.simd import prefetch
from mpmap._core.storage import budget
from mpmap.binning.samples import Located
from mpmap.tod.streams import SampleBlock

_VARYING = (0, 2, 4, 5, 7)  # how many components a pixel can have besides I


@by_width(*_VARYING)
def _pack(varying: int) -> Callable[..., int]:
    def work(
        rows: Indices,
        responses: Doubles2,
        good: Bools,
        others: OutReals,
        run_rows: OutIndices,
        ends: OutIndices,
        intensities: OutReals,
    ) -> int:
        """Returns the number of runs."""
        run, row, intensity = np.uint64(0), rows[0], 0.0
        first = np.uint64(responses.shape[1] - varying)
        for t in range(len(rows)):
            here = rows[t] if good[t] else row
            response = responses[t, 0] if good[t] and first else 0.0
            run += np.uint64(t > 0 and (here != row) | (response != intensity))
            run_rows[run], intensities[run], ends[run] = here, response, t + 1
            row, intensity = here, response
            for c in range(varying):
                value = responses[t, first + np.uint64(c)]
                others[np.uint64(varying * t + c)] = value if good[t] else 0.0
        return np.int64(run) + 1  # type: ignore[return-value]

    return work


@by_width(*_VARYING)
def _unbin(varying: int) -> Callable[..., None]:
    def work(
        rows: Indices,
        ends: Indices,
        intensities: Reals,
        others: Reals,
        maps: Doubles2,
        samples: OutDoubles,
    ) -> None:
        t, one, step = np.uint64(0), np.uint64(1), np.uint64(varying)
        first = np.uint64(maps.shape[1] - varying)
        for run in range(len(rows)):
            row, end = rows[run], np.uint64(ends[run])
            level = intensities[run] * maps[row, 0]
            q, u = (maps[row, first], maps[row, first + one]) if varying else (0.0, 0.0)
            prefetch(others, step * t)
            while t < end:
                at = step * t
                value = level + others[at] * q + others[at + one] * u if varying else level
                for c in range(2, varying):
                    value += others[at + np.uint64(c)] * maps[row, first + np.uint64(c)]
                samples[t] = value
                t += one

    return work


@by_width(*_VARYING)
def _bin(varying: int) -> Callable[..., None]:
    def work(
        rows: Indices,
        ends: Indices,
        intensities: Reals,
        others: Reals,
        samples: Doubles,
        maps: OutDoubles2,
    ) -> None:
        t, one, step = np.uint64(0), np.uint64(1), np.uint64(varying)
        first = np.uint64(maps.shape[1] - varying)
        for run in range(len(rows)):
            row, end = rows[run], np.uint64(ends[run])
            total = q = u = 0.0
            prefetch(others, step * t)
            while t < end:
                at, d = step * t, samples[t]
                total += d
                if varying:
                    q, u = q + others[at] * d, u + others[at + one] * d
                for c in range(2, varying):
                    maps[row, first + np.uint64(c)] += others[at + np.uint64(c)] * d
                t += one
            maps[row, 0] += intensities[run] * total
            if varying:
                maps[row, first] += q
                maps[row, first + one] += u

    return work


class PackedPointing:
    """P for streams of these `lengths`, from the `located` samples of all their blocks.

    `varying` counts the components other than I. They come in pairs or fives, so it is never 1.
    The responses are kept in `single` precision, or in double.
    """

    def __init__(
        self,
        located: Iterable[tuple[SampleBlock, Located]],
        lengths: Sequence[int],
        varying: int,
        single: bool,
    ) -> None:
        self._bin, self._unbin, bounds = _bin(varying), _unbin(varying), boundaries(lengths)
        with budget.streamed():
            others = np.empty((bounds[-1], varying), np.float32 if single else np.float64)
        runs: list[list[tuple[Array, ...]]] = [[] for _ in lengths]
        gaps: list[list[Array]] = [[] for _ in lengths]
        self._streams: dict[int, tuple[Array, ...]] = {}
        for block, (rows, responses, _, good) in located:
            s = block.stream
            own = others[bounds[s] : bounds[s + 1]]
            found = [np.empty(len(rows), kind) for kind in (np.uint32, np.uint32, others.dtype)]
            count = _pack(varying)(rows, responses, good, own[block.span].reshape(-1), *found)
            found[1][:count] += np.uint32(block.start)
            runs[s].append(tuple(array[:count].copy() for array in found))
            gaps[s].append(block.start + np.flatnonzero(~good))
            if block.span.stop == lengths[s]:
                whole = map(np.concatenate, zip(*runs[s], strict=True))
                self._streams[s] = *whole, own.reshape(-1)
                runs[s].clear()
        self.gaps = [joined(some, np.int64) for some in gaps]
        """The samples in the gaps of each stream, counted from its start."""

    def unbin(self, stream: int, maps: Array, samples: Array) -> None:
        """samples = P maps, except in the gaps, which may be left as they are."""
        if len(maps):
            self._unbin(*self._streams[stream], maps, samples)

    def bin(self, stream: int, samples: Array, maps: Array) -> None:
        """maps += P' samples. Gaps may hold any finite number."""
        if len(maps):
            self._bin(*self._streams[stream], samples, maps)
