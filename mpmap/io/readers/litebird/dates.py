"""The start of litebird_sim's quaternions, which it prints in an astropy format of any kind.

The file does not say which. So the text is read in every format, and the right reading is the one
at which the simulation began, or else the only one that puts the samples among the quaternions.
"""

import contextlib
import re
import warnings
from datetime import UTC, datetime
from fractions import Fraction

import h5py

from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.io.readers.litebird.siblings import first_ranks_file

_UNIX_EPOCH_MJD, _UNIX_EPOCH_JD = 40587, Fraction(4881175, 2)
_DATE = re.compile(r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d)?)(\.\d+)?")
# How far a parsed time may be from the samples' clock, in seconds. A count of seconds does not say
# whether it is UTC, TAI or TT, and an epoch such as J2025.123 has only three decimals.
_SCALES, _ROUNDED_YEAR, _ROUNDED = 70.0, 16_000.0, 2e-3


def exact_time(node: h5py.Dataset, name: str = "start_time") -> Fraction:
    """An attribute in seconds; an MJD or a date is counted from 1970.

    It is exact because an MJD in double precision is good only to a microsecond.
    """
    value = hdf5.attribute(node, name)
    is_mjd = (
        hdf5.attribute(node, "mjd_time") if "mjd_time" in node.attrs else isinstance(value, str)
    )
    try:
        if date := _DATE.fullmatch(str(value).strip()):
            whole = datetime.fromisoformat(date[1]).replace(tzinfo=UTC).timestamp()
            return int(whole) + Fraction(date[2] or 0)
        return from_mjd(value) if is_mjd else Fraction(value)
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"{hdf5.attribute_title(node, name)} is not a time: {value!r}") from None


def from_mjd(value: str | float) -> Fraction:
    return (Fraction(value) - _UNIX_EPOCH_MJD) * 86400


def quaternion_start(nodes: h5py.Dataset, tod: h5py.Dataset, latest: float) -> Fraction:
    """The first quaternion's time in seconds. `tod` starts at most `latest` seconds later."""
    value, own = hdf5.attribute(nodes, "start_time"), exact_time(tod)
    if not isinstance(value, str) or _DATE.fullmatch(value.strip()):
        return exact_time(nodes)
    readings = _readings(value.strip())
    start = _simulation_start(tod)
    if start is not None and any(abs(time - start) < error for time, error in readings):
        return start
    possible = [(t, error) for t, error in readings if -error < own - t < latest + error]
    title = hdf5.attribute_title(nodes, "start_time")
    if not possible:
        raise InputError(f"{title} is not a time shortly before the samples: {value!r}")
    first = possible[0][0]
    if any(abs(time - first) > _ROUNDED or error == _ROUNDED_YEAR for time, error in possible):
        raise InputError(
            f"{title}, {value!r}, does not tell its format or is too coarse; put the simulation's "
            "first file in this folder, since that starts at the same time"
        )
    return first


def _simulation_start(tod: h5py.Dataset) -> Fraction | None:
    if "mpi_size" not in tod.file.attrs:
        return None
    if not any(hdf5.number(tod.file, key) for key in ("mpi_rank", "local_index")):
        return exact_time(tod)
    with first_ranks_file(tod.file, 0) as first:
        return None if first is None else exact_time(hdf5.member(first, tod.name))


def _readings(text: str) -> list[tuple[Fraction, float]]:
    """Seconds since 1970 in each format that takes `text`, and how far off they may be."""
    from astropy import time

    if text.startswith("(") and len(parts := re.findall(r"\d[\d.]*(?:e-\d+)?", text)) == 6:
        text = "{}-{}-{} {}:{}:".format(*parts) + f"{float(parts[5]):.9f}"  # ymdhms
    readings = []
    for name, kind in time.TIME_FORMATS.items():
        with (
            contextlib.suppress(ValueError, TypeError, OverflowError),
            warnings.catch_warnings(action="ignore"),
        ):
            counted = issubclass(kind, time.TimeFromEpoch)
            read = time.Time(float(text) if counted else text, format=name)
            days = Fraction(float(read.jd1)) + Fraction(float(read.jd2)) - _UNIX_EPOCH_JD
            error = _ROUNDED_YEAR if name.endswith("_str") else _SCALES if counted else _ROUNDED
            readings.append((86400 * days, error))
    return readings
