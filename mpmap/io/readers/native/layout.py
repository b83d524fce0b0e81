"""What the reader and the writer of mpmap's own format must agree on."""

from dataclasses import replace

import h5py

from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.io.readers.times import RATE_TOLERANCE, check_precision, find_jumps, measured_rate
from mpmap.tod.source import Header

MARK = "mpmap_observation"
VERSION = 2
"""It added elevation. Files without one are marked 1, so that mpmap 0.2.0 reads them too."""

# Arrays with a row for each detector, and their number of axes.
ROWS = {"signal": 2, "pixels": 2, "theta": 2, "phi": 2, "psi": 2, "flags": 2, "weights": 3}
SHARED = ("boresight", "hwp_angle", "azimuth")
HORIZON = ("elevation", "roll")
SMALL = ("focal_plane", "efficiency")


def checked_nside(nside: float) -> int:
    if nside not in [2**order for order in range(30)]:
        raise InputError(f"nside must be a power of 2, not {nside!r}")
    return int(nside)


def with_times(header: Header, file: h5py.File) -> Header:
    if "times" not in file:
        return header
    times, rate = hdf5.dataset(file, "times", (header.samples,)), header.sample_rate
    check_precision(times, rate)
    measured = measured_rate(times)
    if measured and abs(measured / rate - 1) > 10 * RATE_TOLERANCE:
        raise InputError(
            f"'times' advances at {measured:g} Hz, but sample_rate is {rate:g} Hz; "
            "times must be in seconds"
        )
    start = float(times[0]) if header.samples else header.start_time
    jumps = find_jumps(times, rate)
    if not measured and header.samples > 1:
        raise InputError(f"'times' is not evenly spaced at {rate:g} Hz: it does not advance")
    return replace(header, start_time=start, jumps=jumps)
