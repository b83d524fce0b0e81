"""What a stream's own pointing explains, so that no other pass needs to."""

import numpy as np

from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.cuts.events import Event
from mpmap.tod.cuts.pieces import thinned
from mpmap.tod.cuts.series import Series
from mpmap.tod.source import Samples

_AROUND = 16  # samples
_MOST_MARKS = 6  # bends beyond the limit, as from three edges
_DWELL = 6  # samples in a pixel; with fewer, most faults would lie at an edge


class Excuses:
    """For the events of a piece. `nside` is that of its pointing, if that is pixel numbers."""

    def __init__(
        self, samples: Samples, series: Series, grid: Pixelisation, nside: int | None
    ) -> None:
        self._pointing, self._series, self._frame = samples.pointing, series, grid.frame
        self._coarsest = Healpix(nside).resolution if nside else 0.0
        self._grid, self._refinements = grid, 0 if nside else 2
        self._at_edges: dict[tuple[Pixelisation, int], float] = {}

    def cover(self, event: Event, mended: Series) -> bool:
        """`mended` is the series without any of its events."""
        at, size = int(np.searchsorted(self._series.index, event.places[0])), 4**event.level
        bends = self._series.bends(event.level)
        bend = float(bends[min(at // size, len(bends) - 1)]) if len(bends) else 0.0
        if self._leaps(event):
            # The sky may differ between any two places by as much as it does within the piece.
            means = mended.means(1)
            return not len(means) or bool(max(bend, abs(event.step)) < 2 * np.ptp(means))
        low, high = np.searchsorted(self._series.index, [event.start, event.stop]) // size
        marks = int(np.sum(bends[low : high + 1] > self._series.limit(event.level)))
        brief = event.level < 2 and len(event.places) != 2 and marks <= _MOST_MARKS
        return brief and self._is_edge(at, event.level, bend)

    def _leaps(self, event: Event) -> bool:
        """Whether the pointing jumps, as where scans were joined end to end."""
        low, high = np.searchsorted(self._series.index, [event.start, event.stop])
        samples = self._series.index[max(low - _AROUND, 0) : high + _AROUND]
        track = thinned(self._pointing, samples).directions(self._frame)
        moves = np.linalg.norm(np.diff(track), axis=0)
        moves, times = moves[known := np.isfinite(moves)], np.diff(samples)[known]
        usual = np.quantile(moves / times, 0.75) if len(moves) else 0.0
        return bool((moves > np.maximum(6 * usual * times, 3 * self._coarsest)).any())

    def _is_edge(self, at: int, level: int, bend: float) -> bool:
        """Whether it lies where the track enters a pixel, and is not much larger than others there.

        Simulated skies step at such edges, and a thin scan may never cross the same one again.
        """
        series = self._series
        around = np.clip(at + 4**level * np.array([-1, 0, 1]), 0, len(series.values) - 1)
        pointing = thinned(self._pointing, series.index[around])
        grids = [self._grid]
        for _ in range(self._refinements):  # the simulation may be finer than the map
            grids.append(grids[-1].refined())
        for grid in grids:
            if np.ptp(pointing.project(grid)[0]):
                if (grid, level) not in self._at_edges:
                    self._at_edges[grid, level] = self._bend_at_edges(grid, level)
                modest = 1.5 * series.limit(level) if grid is self._grid else 0.0
                if (usual := self._at_edges[grid, level]) and bend < max(modest, 6 * usual):
                    return True
        return False

    def _bend_at_edges(self, grid: Pixelisation, level: int) -> float:
        """The upper quartile; 0 if the edges are too close together."""
        pixels, bends = (
            self._pointing.project(grid)[0][self._series.index],
            self._series.bends(level),
        )
        points = np.flatnonzero(np.diff(pixels)) // 4**level
        if not 0 < len(points := points[points < len(bends)]) < len(bends) / _DWELL:
            return 0.0
        return float(np.quantile(bends[points], 0.75, method="lower"))
