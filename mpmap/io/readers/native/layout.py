"""What the reader and the writer of mpmap's own format must agree on."""

from dataclasses import replace

import h5py

from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.io.readers.times import RATE_TOLERANCE, check_precision, find_jumps, measured_rate
from mpmap.tod.source import Header

MARK = "mpmap_observation"
# A file is marked with the lowest version that describes it, so that earlier releases read it too.
HORIZON_VERSION = 2  # pointing in azimuth and elevation
AUX_VERSION = 3  # the groups of auxiliary time streams and of properties
VERSION = AUX_VERSION
"""The newest version that this release reads."""
AUX = "aux"
PROPERTIES = "properties"

# Arrays with a row for each detector, and their number of axes.
ROWS = {"signal": 2, "pixels": 2, "theta": 2, "phi": 2, "psi": 2, "flags": 2, "weights": 3}
SHARED = ("boresight", "hwp_angle", "azimuth")
HORIZON = ("elevation", "roll")
SMALL = ("focal_plane", "efficiency")
DATASETS = (*ROWS, *SHARED, *HORIZON, *SMALL, "detectors", "times", "velocity")


def aux_dataset_name(name: str) -> str:
    """HDF5 gives "/" and "." a meaning, so they are escaped as in a URL. `unquote` undoes it."""
    return "%2E" if name == "." else name.replace("%", "%25").replace("/", "%2F")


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
