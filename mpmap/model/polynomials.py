"""A polynomial of time in each sweep of the scan."""

from collections.abc import Callable

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Bools, Longs, OutDoubles2, OutLongs, by_width, kernel
from mpmap.binning.products import Rows
from mpmap.model.block import Columns
from mpmap.model.built_in import BuiltIn, Remembered
from mpmap.model.ground import extent_of
from mpmap.pixels.healpix.grid import Healpix
from mpmap.tod.source import Samples
from mpmap.tod.sweeps import sweep_edges
from mpmap.tod.view import TOD, contents

NAME = "poly"
_PROBES = 1024  # samples across a stream, of which some surely have a pointing
_BLIND = 0.1  # the response to I, over that to Q or U, that unequal gains may leave in a pair


def polynomials(order: int, order_qu: int | None = None) -> BuiltIn:
    """Legendre polynomials up to `order`, or up to `order_qu` in streams that see no I."""
    remembered = Remembered(_legendre)

    def columns(tod: TOD) -> Columns:
        assert tod.azimuth is not None
        extent_of(tod)  # it refuses an azimuth in degrees
        is_polarised = order_qu is not None and sees_no_i(contents(tod)[1])
        edges = sweep_edges(tod.azimuth, tod.flags)
        starts, stops = edges[:-1].copy(), edges[1:].copy()
        _trim(tod.flags, starts, stops)
        return remembered(starts, stops, len(tod), order_qu if is_polarised else order)

    return BuiltIn(NAME, columns)


def _legendre(starts: Array, stops: Array, samples: int, order: int) -> Columns:
    """Polynomials in each stretch. A sample between two stretches repeats the end of the first."""
    ends = np.concatenate([[0], starts[1:], [samples]])
    first = np.repeat(np.arange(len(starts), dtype=np.uint32) * np.uint32(order + 1), np.diff(ends))
    values = np.empty((samples, order + 1))
    _fill_legendre(order + 1)(starts, stops, ends, values)
    return Columns(Rows(first, values), len(starts) * (order + 1))


def sees_no_i(samples: Samples) -> bool:
    """Whether the samples are blind to I, as a demodulated Q or U or a pair's difference is."""
    weights = samples.pointing.project(Healpix(1))[1]
    sizes = np.abs(np.nan_to_num(weights[:: len(weights) // _PROBES + 1]))
    return bool(sizes[:, 0].max() < _BLIND * sizes[:, 1:].max())


@kernel
def _trim(flags: Bools, starts: OutLongs, stops: OutLongs) -> None:
    """Drop the flagged ends of each stretch, which would make its polynomials nearly dependent."""
    for k in range(len(starts)):
        while starts[k] < stops[k] and flags[stops[k] - 1]:
            stops[k] -= 1
        while starts[k] < stops[k] and flags[starts[k]]:
            starts[k] += 1


@by_width(*range(1, 11), otherwise=0)
def _fill_legendre(width: int) -> Callable[..., None]:
    def work(starts: Longs, stops: Longs, ends: Longs, values: OutDoubles2) -> None:
        for k in range(len(starts)):
            middle, scale = (starts[k] + stops[k] - 1) / 2, 2 / max(stops[k] - starts[k], 1)
            for t in range(ends[k], ends[k + 1]):
                x, earlier, value = min(max((t - middle) * scale, -1.0), 1.0), 0.0, 1.0
                for n in range(width or values.shape[1]):
                    values[np.uint64(t), n] = value
                    earlier, value = value, x * value + n / (n + 1) * (x * value - earlier)

    return work
