"""Events that a stream's own pointing explains, so that no other pass has to show them.

The sky signal may step where the pointing leaps, as between scans that were joined end to end. A
simulated sky also steps at each pixel edge, and a sparse scan may never cross that edge again.
"""

import numpy as np

from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.cuts.events import SHARP_SCALES, Event
from mpmap.tod.cuts.pieces import pointing_at
from mpmap.tod.cuts.series import Series
from mpmap.tod.source import Samples

_AROUND = 16  # samples on each side of an event, which give the usual speed of the scan
_USUAL_QUANTILE = 0.75  # of speeds or edges: above the many that are near zero, below outliers
_LEAP_SPEEDS = 6  # times the usual speed, which no turnaround reaches
_LEAP_PIXELS = 3  # pointing that is given as pixel numbers moves by up to this many at once
_SKY_RANGES = 2  # times the range of the piece, by which the sky may differ across a leap
_FINER_GRIDS = 2  # the simulated sky may have up to 4 times the map's resolution
_FEWEST_SAMPLES_PER_PIXEL = 6  # with fewer, most faults would lie at an edge by chance
_USUAL_EDGES = 6  # times the usual second difference at an edge, which the sky may reach
_MARGINAL_EDGE = 1.5  # times the threshold, for the few bright edges in a sky that is mostly faint


class PointingVeto:
    """For the events of a piece. `nside` is that of its pointing, if that is pixel numbers."""

    def __init__(
        self, samples: Samples, series: Series, grid: Pixelisation, nside: int | None
    ) -> None:
        self._pointing, self._series, self._frame = samples.pointing, series, grid.frame
        self._pointing_resolution = Healpix(nside).resolution if nside else 0.0
        self._grid, self._finer_grids = grid, 0 if nside else _FINER_GRIDS
        self._usual_edges: dict[tuple[Pixelisation, int], float] = {}

    def explains(self, event: Event, corrected: Series) -> bool:
        """`corrected` is the series without any of its events."""
        at = int(np.searchsorted(self._series.index, event.places[0]))
        differences = self._series.second_differences(event.scale)
        point = min(at // 4**event.scale, len(differences) - 1)
        peak = float(differences[point]) if len(differences) else 0.0
        if self._pointing_leaps(event):
            means, size = corrected.means(1), max(peak, abs(event.jump))
            return not len(means) or bool(size < _SKY_RANGES * np.ptp(means))
        if event.scale >= SHARP_SCALES or event.is_jump_in_gap:
            return False
        return self._is_pixel_edge(at, event.scale, peak)

    def _pointing_leaps(self, event: Event) -> bool:
        low, high = np.searchsorted(self._series.index, [event.start, event.stop])
        samples = self._series.index[max(low - _AROUND, 0) : high + _AROUND]
        track = pointing_at(self._pointing, samples).directions(self._frame)
        moves = np.linalg.norm(np.diff(track), axis=0)
        moves, times = moves[known := np.isfinite(moves)], np.diff(samples)[known]
        speed = np.quantile(moves / times, _USUAL_QUANTILE) if len(moves) else 0.0
        leap = np.maximum(_LEAP_SPEEDS * speed * times, _LEAP_PIXELS * self._pointing_resolution)
        return bool((moves > leap).any())

    def _is_pixel_edge(self, at: int, scale: int, peak: float) -> bool:
        """Whether the track enters a pixel here, and `peak` is not much larger than at others."""
        series = self._series
        around = np.clip(at + 4**scale * np.array([-1, 0, 1]), 0, len(series.values) - 1)
        pointing = pointing_at(self._pointing, series.index[around])
        grids = [self._grid]
        for _ in range(self._finer_grids):
            grids.append(grids[-1].refined())
        for grid in grids:
            if np.ptp(pointing.project(grid)[0]):
                if (grid, scale) not in self._usual_edges:
                    self._usual_edges[grid, scale] = self._usual_edge(grid, scale)
                usual = self._usual_edges[grid, scale]
                marginal = _MARGINAL_EDGE * series.threshold(scale) if grid is self._grid else 0.0
                if usual and peak < max(marginal, _USUAL_EDGES * usual):
                    return True
        return False

    def _usual_edge(self, grid: Pixelisation, scale: int) -> float:
        """The usual second difference at the edges of `grid`; 0 if they are too close together."""
        pixels = self._pointing.project(grid)[0][self._series.index]
        differences = self._series.second_differences(scale)
        points = np.flatnonzero(np.diff(pixels)) // 4**scale
        points = points[points < len(differences)]
        if not 0 < len(points) < len(differences) / _FEWEST_SAMPLES_PER_PIXEL:
            return 0.0
        return float(np.quantile(differences[points], _USUAL_QUANTILE, method="lower"))
